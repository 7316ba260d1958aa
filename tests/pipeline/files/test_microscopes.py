"""Nikon's, Zeiss's and Leica's own files."""

import sys

import numpy as np
import pytest
from instrument_files import leica_series, write_czi, write_lif, write_nd2
from numpy.testing import assert_array_equal
from sample_pictures import channels_first, frames_of, speckle
from unsmear import pipeline
from unsmear.pipeline.formats.base.optics import ChannelOptics
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.items import locate
from unsmear.pipeline.inputs.opening import parts_of
from unsmear.stages.errors import InputError

ZEISS = """<ImageDocument><Metadata><Information><Instrument><Objectives>
<Objective Id="a"><LensNA>0.3</LensNA></Objective><Objective Id="b"><LensNA>1.22</LensNA>
<NominalMagnification>40</NominalMagnification><Immersion>Water</Immersion></Objective>
</Objectives></Instrument><Image><ObjectiveSettings><ObjectiveRef Id="b"/></ObjectiveSettings>
<Dimensions><Channels><Channel Name="GFP"><Color>#FF00FF33</Color>
<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode><PinholeSize>70</PinholeSize>
<PinholeSizeAiry>1.5</PinholeSizeAiry><ExcitationWavelength>488</ExcitationWavelength>
<DetectionWavelength><Ranges>490-510</Ranges></DetectionWavelength></Channel>
<Channel Name="Bright"><Color>#FFFFFFFF</Color><IlluminationType>Transmitted</IlluminationType>
</Channel></Channels><S><Scenes><Scene Index="1" Name="B2"/></Scenes></S>
<T><Positions><List><Offsets>0 30</Offsets></List></Positions></T></Dimensions></Image>
</Information><Scaling><Items><Distance Id="X"><Value>1E-07</Value></Distance>
<Distance Id="Y"><Value>1E-07</Value></Distance>
<Distance Id="Z"><Value>3E-07</Value></Distance></Items></Scaling></Metadata>
</ImageDocument>"""
LEICA_SCAN = """<ATLConfocalSettingDefinition><DetectorList><Detector Channel="{0}" IsActive="1"/>
<Detector Channel="3" IsActive="0"/></DetectorList><LaserLineSetting LaserLine="{1}"
IntensityDev="2"/><LaserLineSetting LaserLine="495" IntensityDev="0"/>
</ATLConfocalSettingDefinition>"""
LEICA = f"""<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition Magnification="40"
NumericalAperture="1.22" RefractionIndex="1.33" PinholeAiry="1" StagePosX="0.03" StagePosY="0.01">
<Spectro><MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="Leica/FITC"/>
<MultiBand Channel="2" LeftWorld="600" RightWorld="700" DyeName="Leica/TRITC"/></Spectro>
</ATLConfocalSettingDefinition><LDM_Block_Sequential><LDM_Block_Sequential_List>
{LEICA_SCAN.format(2, 552)}{LEICA_SCAN.format(1, 488)}
</LDM_Block_Sequential_List></LDM_Block_Sequential></Attachment>"""


def window_of(item, frame=0):
    return open_frames([item]).sources[frame].planes_as_channels().read(slice(2, 7), slice(3, 8))


@pytest.mark.parametrize("compressed", [False, True])
def test_nd2_gives_each_position_with_its_optics_and_times(tmp_path, compressed):
    pixels, path = speckle((3, 2, 4, 8, 10, 2), "u2"), tmp_path / "a.nd2"
    write_nd2(path, pixels, [1, 2, 5], compressed)
    assert parts_of(locate(path)) == ["0", "1"]
    expected = np.moveaxis(pixels[:, 1], -1, 2).reshape(3, 8, 8, 10)
    assert_array_equal(frames_of(f"{path}[well 1]"), expected, strict=True)
    assert_array_equal(window_of(f"{path}[1]", 2), expected[2, :, 2:7, 3:8])
    said = open_frames([f"{path}[1]"], time_lapse=True).metadata
    assert (said.pixel_size, said.plane_spacing, said.origin) == ((0.11, 0.11), 0.5, (-5, 100))
    assert (said.channel_names, said.channel_colours) == (("DAPI", "GFP"), ("0000FF", "00FF00"))
    assert said.moments() == [1, 2, 5] and said.time_step == 2
    lens = {"aperture": 1.4, "immersion_index": 1.515, "magnification": 60, "pinhole": 50}
    assert said.optics == (
        ChannelOptics(emission=450, excitation=420, microscope="widefield", **lens),
        ChannelOptics(
            emission=510, excitation=480, microscope="confocal", airy_units=1.875, **lens
        ),
    )


def test_nd2_in_colour_is_stored_blue_first(tmp_path):
    pixels = speckle((1, 1, 1, 8, 10, 3), "u2")
    write_nd2(tmp_path / "a.nd2", pixels, [0], colour=True)
    assert_array_equal(frames_of(tmp_path / "a.nd2")[0], channels_first(pixels[0, 0, 0])[::-1])
    assert open_frames([tmp_path / "a.nd2"]).colour


def test_nd2_that_was_stopped_gives_its_complete_time_points(tmp_path, said):
    pixels = speckle((5, 1, 4, 8, 10, 2), "u2")
    write_nd2(tmp_path / "a.nd2", pixels, range(5), recorded=11)
    expected = np.moveaxis(pixels[:2, 0], -1, 2).reshape(2, 8, 8, 10)
    assert_array_equal(frames_of(tmp_path / "a.nd2"), expected)
    assert "stopped early" in said.warnings[0]


@pytest.mark.parametrize("compression", [0, 4, 5, 6])
@pytest.mark.parametrize("samples", [(), (3,)])
def test_czi_puts_the_tiles_of_a_mosaic_in_their_places(tmp_path, compression, samples):
    under, over = speckle((2, 16, 20, *samples), "u2")
    blocks = [(over, {"X": -3, "Y": 4, "M": 1}), (under, {"X": -8, "Y": 0}), (under, {"zoom": 2})]
    write_czi(tmp_path / "a.czi", blocks, compression=compression)
    expected = np.zeros((20, 25, *samples), "u2")
    expected[:16, :20], expected[4:, 5:] = under, over
    assert_array_equal(frames_of(tmp_path / "a.czi")[0], channels_first(expected), strict=True)
    assert_array_equal(window_of(tmp_path / "a.czi"), channels_first(expected)[:, 2:7, 3:8])


def zeiss_scenes(path):
    pixels = speckle((2, 2, 3, 2, 16, 20), "u2")
    places = np.ndindex(pixels.shape[:4])
    blocks = [(pixels[at], dict(zip("STZC", at, strict=True), X=900 * at[0])) for at in places]
    stage = "<StageXPosition>+000000012.5</StageXPosition><StageYPosition>-7</StageYPosition>"
    write_czi(path, blocks, ZEISS, tags=stage)
    return pixels


def test_czi_gives_each_scene_with_its_optics(tmp_path, said):
    pixels = zeiss_scenes(path := tmp_path / "a.czi")
    assert parts_of(locate(path)) == ["0", "1"]
    assert_array_equal(frames_of(f"{path}[B2]"), pixels[1].reshape(2, 6, 16, 20))
    notes = open_frames([path], time_lapse=True).metadata
    assert "--each series" in said.warnings[-1]
    assert (notes.pixel_size, notes.plane_spacing, notes.origin) == ((0.1, 0.1), 0.3, (-7, 12.5))
    assert (notes.time_step, notes.channel_colours) == (30, ("00FF33", "FFFFFF"))
    lens = {"aperture": 1.22, "immersion_index": 1.333, "magnification": 40}
    assert notes.optics == (
        ChannelOptics(
            emission=500, excitation=488, microscope="confocal", pinhole=70, airy_units=1.5, **lens
        ),
        ChannelOptics(microscope="other", transmitted=True, **lens),
    )
    with pytest.raises(InputError, match="0 to 1: 0, 1 B2"):
        open_frames([f"{path}[2]"])


def test_czi_with_an_unknown_compression_is_refused_by_its_header(tmp_path):
    write_czi(tmp_path / "a.czi", [(speckle((8, 8), "u2"), {})], compression=101)
    with pytest.raises(InputError, match="compression 101"):
        open_frames([tmp_path / "a.czi"])


def test_lif_takes_each_channels_wavelengths_from_its_own_scan(tmp_path):
    pixels = speckle((2, 3, 2, 8, 10))
    write_lif(tmp_path / "a.lif", leica_series("stack", pixels, (4, 3, 0, 2, 1), LEICA))
    assert_array_equal(frames_of(tmp_path / "a.lif"), pixels.reshape(2, 6, 8, 10), strict=True)
    said = open_frames([tmp_path / "a.lif"]).metadata
    assert (said.pixel_size, said.plane_spacing, said.origin) == ((0.2, 0.2), 0.2, (1e4, 3e4))
    assert (said.channel_names, said.time_step) == (("TRITC", "FITC"), 2)
    lens = {"aperture": 1.22, "immersion_index": 1.33, "magnification": 40}
    assert said.optics == (
        ChannelOptics(
            emission=650, excitation=552, microscope="confocal", airy_units=0.892, **lens
        ),
        ChannelOptics(
            emission=520, excitation=488, microscope="confocal", airy_units=1.115, **lens
        ),
    )


def test_lif_holds_tiles_sweeps_side_views_and_colour(tmp_path):
    pixels, colour, path = speckle((2, 8, 10)), speckle((8, 12, 3)), tmp_path / "a.lif"
    tiles = '<Attachment Name="TileScanInfo"><Tile/><Tile PosX="1e-3" PosY="2e-3"/></Attachment>'
    write_lif(
        path,
        leica_series("tiles", pixels, (10, 2, 1), tiles),
        leica_series("sweep", pixels, (5, 2, 1)),
        leica_series("xzy", pixels, (2, 3, 1)),
        leica_series("xz", pixels[0], (3, 1)),
        leica_series("colour", colour, (2, 1, 0), columns=10),
    )
    assert parts_of(locate(path)) == list("012345")
    expected = pixels[1:], pixels, pixels.swapaxes(0, 1), pixels[:1], colour.T[::-1, :10].mT
    for part, picture in zip((1, "sweep", "xzy", "xz", "colour"), expected, strict=True):
        assert_array_equal(frames_of(f"{path}[{part}]")[0], picture)
    assert open_frames([f"{path}[1]"]).metadata.origin == (2000, 1000)
    assert [one.emission for one in open_frames([f"{path}[2]"]).metadata.optics] == [500, 510]


@pytest.mark.parametrize("suffix", ["nd2", "czi", "lif"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    write_nd2(tmp_path / "a.nd2", speckle((1, 1, 2, 32, 32, 2), "u2"), [0])
    write_czi(tmp_path / "a.czi", [(speckle((32, 32), "u2"), {})])
    write_lif(tmp_path / "a.lif", leica_series("a", speckle((64, 64)), (2, 1)))
    path = tmp_path / f"a.{suffix}"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=rf"a\.{suffix}"):
        frames_of(path)


@pytest.mark.parametrize(
    ("name", "start", "module", "extra"),
    [
        ("a.nd2", b"\xda\xce\xbe\n", "nd2", "microscopy"),
        ("a.czi", b"ZISRAWFILE", "czifile", "microscopy"),
        ("a.lif", b"p\0\0\0\0\0\0\0*", "liffile", "microscopy"),
        ("a.NEF", b"MM\0*", "rawpy", "camera"),
        ("a.heic", b"\0\0\0\x18ftypheic", "pi_heif", "camera"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(
    tmp_path, monkeypatch, name, start, module, extra
):
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    needs = module.replace("_", "-")
    with pytest.raises(InputError, match=rf'needs {needs}: pip install "unsmear\[{extra}\]"'):
        open_frames([tmp_path / name])


def test_a_plan_shows_what_was_understood(tmp_path, command):
    zeiss_scenes(tmp_path / "a.czi")
    found = pipeline.plan(f"{tmp_path}/a.czi[0]", each="t")["input"]
    assert [(a["axis"], a["size"], a["step"], a["unit"]) for a in found["axes"]] == [
        ("t", 2, 30, "second"),
        ("c", 2, None, None),
        ("z", 3, 0.3, "micrometer"),
        ("y", 16, 0.1, "micrometer"),
        ("x", 20, 0.1, "micrometer"),
    ]
    assert found["format"] == "CZI" and found["axes"][0]["taken_as"].startswith("time points")
    text = " ".join(command("plan", tmp_path / "a.czi").out.split())
    assert "t 2 frames of one scene step 30 s" in text
    assert "x 20 columns step 0.1 µm from 12.5 µm" in text
    assert "GFP #00FF33 confocal, 40×, NA 1.22, index 1.333, excitation 488 nm" in text
