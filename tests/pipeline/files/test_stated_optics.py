"""From what instruments and their exporters write to the microscope that is modelled."""

import pytest
import tifffile
from instrument_files import leica_series, write_czi, write_lif, write_nd2
from sample_pictures import speckle
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.optics import optics_of, parse_optics

CONFOCAL = 'AcquisitionMode="LaserScanningConfocalMicroscopy"'
GREEN = 'EmissionWavelength="520" ExcitationWavelength="488"'


def modelled(path, channels=1, typed=None):
    return optics_of(open_frames([path]).metadata, channels, parse_optics(typed))


def exported(folder, *channels, instrument=""):
    """An OME-TIFF from a 63×, 1.4 oil objective. A channel is its attributes and its children."""
    listed = "".join(
        f'<Channel ID="Channel:{c}" {own}>{children}</Channel>'
        for c, (own, _, children) in enumerate(channel.partition("|") for channel in channels)
    )
    document = f"""<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument ID="Instrument:0">{instrument}
    <Objective ID="Objective:0" LensNA="1.4" NominalMagnification="63" Immersion="Oil"/>
    </Instrument><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16"
    SizeX="8" SizeY="8" SizeZ="5" SizeC="{len(channels)}" SizeT="1" PhysicalSizeX="0.05"
    PhysicalSizeY="0.05" PhysicalSizeZ="0.2">{listed}<TiffData/></Pixels></Image></OME>"""
    pixels, path = speckle((5 * len(channels), 8, 8), "u2"), folder / "a.ome.tif"
    tifffile.imwrite(path, pixels, description=document, metadata=None)
    return path


def leica(folder, lasers, settings='PinholeAiry="1"', trans=""):
    lines = "".join(f'<LaserLineSetting LaserLine="{nm}" IntensityDev="2"/>' for nm in lasers)
    hardware = f"""<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition {settings}
    Magnification="63" NumericalAperture="1.4" RefractionIndex="1.518">{lines}<DetectorList>
    <Detector Channel="1" IsActive="1"/><Detector Channel="{100 if trans else 2}" IsActive="1"
    {trans}/></DetectorList><Spectro><MultiBand Channel="1" LeftWorld="500" RightWorld="580"/>
    <MultiBand Channel="2" LeftWorld="570" RightWorld="700"/></Spectro>
    </ATLConfocalSettingDefinition></Attachment>"""
    series = leica_series("a", speckle((3, 2, 8, 10)), (3, 0, 2, 1), hardware)
    write_lif(folder / "a.lif", series)
    return folder / "a.lif"


@pytest.mark.parametrize(
    ("size", "units"),
    [
        pytest.param(95.5, 1, id="Leica's 1 Airy unit"),
        pytest.param(49, 1, id="Zeiss's 1 Airy unit"),
        pytest.param(1.02, 1, id="Airy units called micrometres"),
        pytest.param(4.4e-5, 1, id="metres called micrometres"),
        pytest.param(14.3, 0.5, id="under 1 Airy unit behind any scan head"),
        pytest.param(257, 2, id="over 1 Airy unit behind any scan head"),
        pytest.param(600, 10, id="wide open"),
    ],
)
def test_a_physical_pinhole_is_not_trusted(tmp_path, said, size, units):
    (found,) = modelled(exported(tmp_path, f'{GREEN} PinholeSize="{size}"')).microscopes
    assert (found.excitation, found.pinhole) == (0.488, units)
    assert "scan head" in said.notices[-1] and "--optics pinhole=" in said.notices[-1]


def test_a_spinning_discs_pinhole_is_projected_by_the_objective(tmp_path, said):
    path = exported(tmp_path, f'{GREEN} PinholeSize="50" AcquisitionMode="SpinningDiskConfocal"')
    airy_diameter = 1.22 * 0.52 / 1.4
    assert modelled(path).microscopes[0].pinhole == pytest.approx(50 / 63 / airy_diameter, 1e-3)
    assert not said.notices


def test_the_emission_filter_stands_in_for_a_missing_wavelength(tmp_path):
    instrument = """<FilterSet ID="FilterSet:0"><EmissionFilterRef ID="Filter:1"/></FilterSet>
    <Filter ID="Filter:0"><TransmittanceRange CutIn="500" CutOut="550"/></Filter>
    <Filter ID="Filter:1"><TransmittanceRange CutIn="600" CutOut="700"/></Filter>"""
    path = exported(
        tmp_path,
        '|<LightPath><EmissionFilterRef ID="Filter:0"/></LightPath>',
        '|<FilterSetRef ID="FilterSet:0"/>',
        instrument=instrument,
    )
    assert [one.emission for one in modelled(path, 2).microscopes] == [0.525, 0.65]


def test_a_scan_zoom_leaves_the_psf_as_it_is_but_a_lens_before_a_disc_does_not(tmp_path):
    found = []
    for zoom in (1.0, 4.0):
        pixels = speckle((1, 1, 4, 8, 10, 2), "u2")
        write_nd2(tmp_path / f"{zoom}.nd2", pixels, [0], modes=(0x201, 0x401), zoom=zoom)
        found.append(modelled(tmp_path / f"{zoom}.nd2", 2).microscopes)
    (scanner, disc), (zoomed_scanner, zoomed_disc) = found
    assert scanner == zoomed_scanner and scanner.excitation
    assert zoomed_disc.pinhole == pytest.approx(disc.pinhole / 4, 1e-2)


def test_a_pinhole_of_over_ten_airy_units_is_wide_open(tmp_path, said):
    stated = modelled(leica(tmp_path, [488], 'PinholeAiry="14"'), 2)
    typed = modelled(exported(tmp_path, GREEN), typed="pinhole=14")
    assert {one.pinhole for one in stated.microscopes + typed.microscopes} == {10}
    assert "wide open" in said.notices[-1]


def test_each_band_is_excited_by_the_longest_laser_below_it(tmp_path):
    found = modelled(leica(tmp_path, [405, 488, 561, 633]), 2).microscopes
    assert [(one.excitation, one.emission) for one in found] == [(0.488, 0.54), (0.561, 0.635)]


def test_czi_prefers_its_lasers_and_band_to_the_dyes_peaks(tmp_path):
    lasers = "".join(
        f"<LightSourceSettings><Wavelength>{nm}</Wavelength></LightSourceSettings>"
        for nm in (488, 639)
    )
    document = f"""<ImageDocument><Metadata><Information><Image><Dimensions><Channels><Channel>
    <ExcitationWavelength>493</ExcitationWavelength><EmissionWavelength>517</EmissionWavelength>
    <DetectionWavelength><Ranges>540-600</Ranges></DetectionWavelength>
    <LightSourcesSettings>{lasers}</LightSourcesSettings>
    </Channel></Channels></Dimensions></Image></Information></Metadata></ImageDocument>"""
    write_czi(tmp_path / "a.czi", [(speckle((8, 8), "u2"), {})], document)
    (stated,) = open_frames([tmp_path / "a.czi"]).metadata.optics
    assert (stated.excitation, stated.emission) == (488, 570)


def test_an_excitation_above_the_emission_is_replaced(tmp_path, said):
    path = exported(tmp_path, f'{CONFOCAL} EmissionWavelength="520" ExcitationWavelength="561"')
    (found,) = modelled(path).microscopes
    assert found.excitation < found.emission
    assert "561 nm lies above the emission" in said.notices[-1]


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (f'Name="b" {GREEN} IlluminationType="Transmitted"', "transmitted light"),
        (f'Name="b" {GREEN} ContrastMethod="DIC"', "transmitted light"),
        (f'Name="T PMT-T1" {GREEN} {CONFOCAL}', "transmitted light"),
        (f'Name="td Tomato" {GREEN}', None),
        ('Name="b"', "emission is not stated"),
        (f'{CONFOCAL} EmissionWavelength="520" ExcitationWavelength="920"', "neither widefield"),
    ],
)
def test_channels_are_modelled_one_by_one(tmp_path, channel, reason):
    found = modelled(exported(tmp_path, f'Name="a" {GREEN}', channel), 2)
    assert found.microscopes[0].emission == 0.52
    assert reason in found.unmodelled[1] if reason else not found.unmodelled


def test_only_a_kind_for_each_channel_overrules_transmitted_light(tmp_path):
    path = leica(tmp_path, [488], trans='Name="PMT Trans"')
    assert list(modelled(path, 2, "microscope=confocal emission=520").unmodelled) == [1]
    assert list(modelled(path, 2, "microscope=transmitted,confocal emission=520").unmodelled) == [0]


@pytest.mark.parametrize(("lasers", "settings"), [([920], ""), ([488], 'IsSTEDActive="1"')])
def test_two_photons_and_sted_are_not_taken_for_a_confocal(tmp_path, lasers, settings):
    stated = open_frames([leica(tmp_path, lasers, settings)]).metadata.optics
    assert {one.microscope for one in stated} == {"other"}
