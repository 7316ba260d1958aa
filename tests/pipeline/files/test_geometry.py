"""Axes, steps, origins, colours and optics, on their way into and out of files."""

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_array_equal
from sample_pictures import frames_of, speckle
from unsmear.pipeline.formats.base.metadata import Metadata
from unsmear.pipeline.formats.base.optics import ChannelOptics
from unsmear.pipeline.formats.base.raster import Location
from unsmear.pipeline.formats.zarr.describing import image_attributes
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.opening import groups_of, open_file, parts_of
from unsmear.pipeline.outputs.pictures import write_picture
from unsmear.stages.errors import InputError

LENS = {"aperture": 1.4, "immersion_index": 1.515, "magnification": 63}
GEOMETRY = {
    "channel_names": ("DAPI", "Grün"),
    "channel_colours": ("0000FF", "FF8000"),
    "pixel_size": (0.1, 0.2),
    "plane_spacing": 0.3,
    "unit": "micrometer",
    "origin": (-20, 30),
    "plane_origin": 5,
    "time_step": 250,
    "time_origin": 1000,
    "time_unit": "millisecond",
    "optics": (
        ChannelOptics(emission=461, microscope="widefield", **LENS),
        ChannelOptics(
            emission=520,
            excitation=488,
            microscope="confocal",
            pinhole=50,
            airy_units=1.751,
            **LENS,
        ),
    ),
}
OME = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
<Objective ID="Objective:1" LensNA="1.4" Immersion="Oil" NominalMagnification="63"/></Instrument>
<Image ID="Image:0"><InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:1"/>
<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeT="2" SizeZ="3" SizeC="2" SizeY="8"
 SizeX="9" PhysicalSizeX="0.2" PhysicalSizeY="0.1" PhysicalSizeZ="300" PhysicalSizeZUnit="nm">
<Channel ID="Channel:0" Name="DAPI" Color="65535" EmissionWavelength="461"
 AcquisitionMode="WideField"/>
<Channel ID="Channel:1" Name="Gr&#252;n" Color="-8388353" EmissionWavelength="0.52"
 EmissionWavelengthUnit="&#181;m" ExcitationWavelength="488" PinholeSize="0.05"
 PinholeSizeUnit="mm" AcquisitionMode="SpinningDiskConfocal"/><TiffData/>
<Plane TheT="1" TheZ="0" TheC="0" DeltaT="1.25"/>
<Plane TheT="0" TheZ="0" TheC="0" DeltaT="1000" DeltaTUnit="ms" PositionX="0.03"
 PositionXUnit="mm" PositionY="-20" PositionZ="5"/></Pixels></Image></OME>"""


def stated(path, *fields):
    metadata = open_frames([path]).metadata
    return {field: getattr(metadata, field) for field in fields or GEOMETRY}


def ome_image(group, pixels, axes, *transformations, **more):
    group.create_array("0", data=pixels)
    dataset = {"path": "0", "coordinateTransformations": transformations}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [dataset], **more}]


def test_ome_tiff_states_its_own_objective_and_each_amount_in_its_own_unit(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", speckle((12, 8, 9)), description=OME, metadata=None)
    assert stated(tmp_path / "a.tif") == GEOMETRY


def test_imagej_states_a_unit_for_each_axis(tmp_path):
    notes = {"axes": "TZCYX", "unit": "um", "spacing": 300, "zunit": "nm", "finterval": 2}
    ramp = np.arange(256, dtype="u1")
    notes |= {
        "tunit": "min",
        "xorigin": -150,
        "LUTs": [np.outer(c, ramp).astype("u1") for c in np.eye(3)[:2]],
    }
    pixels = speckle((2, 3, 2, 8, 9))
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, resolution=(5, 10), metadata=notes)
    expected = {"plane_spacing": 0.3, "origin": (0, 30), "channel_colours": ("FF0000", "00FF00")}
    expected |= {"time_step": 2, "time_unit": "minute"}
    assert stated(tmp_path / "a.tif", *expected) == expected


@pytest.mark.parametrize("version", ["0.4", "0.6.dev2"])
def test_ome_zarr_keeps_steps_origins_and_colours(tmp_path, version):
    group, pixels = zarr.open_group(tmp_path / "a.zarr", mode="w"), speckle((2, 2, 3, 8, 9))
    units = ["millisecond", None, "nanometer", "micrometer", "micrometer"]
    axes = [{"name": name, "unit": unit} for name, unit in zip("tczyx", units, strict=True)]
    scale = {"type": "scale", "scale": [250, 1, 300, 0.1, 0.2]}
    shift = {"type": "translation", "translation": [1000, 0, 5000, -20, 30]}
    if version == "0.4":
        ome_image(group, pixels, axes, scale, shift)
    else:
        both = {"type": "sequence", "output": "stage", "transformations": [scale, shift]}
        systems = [{"name": "other", "axes": axes[::-1]}, {"name": "stage", "axes": axes}]
        ome_image(group, pixels, None, both, coordinateSystems=systems)
    shown = [{"label": "DAPI", "color": "0000ff"}, {"label": "Grün", "color": "FF8000"}]
    group.attrs.update(version=version, omero={"channels": shown})
    assert stated(tmp_path / "a.zarr") == GEOMETRY | {"optics": ()}
    assert_array_equal(frames_of(tmp_path / "a.zarr"), pixels.swapaxes(1, 2).reshape(2, 6, 8, 9))
    group.attrs["version"] = "0.7"
    with pytest.raises(InputError, match=r"OME-Zarr 0\.7"):
        open_frames([tmp_path / "a.zarr"])


def test_a_time_lapse_of_stacks_is_written_on_its_true_axes(tmp_path):
    pixels = speckle((4, 3, 2, 8, 9), "u2")
    for suffix in (".ome.tif", ".tif", ".fits", ".npy"):
        metadata = Metadata(times=4, planes=3, **GEOMETRY)
        write_picture(tmp_path / f"a{suffix}", pixels, metadata)
    assert_array_equal(np.load(tmp_path / "a.npy"), pixels, strict=True)
    for name, axes in (("a.ome.tif", "TZCYX"), ("a.tif", "TZYXC")):
        with tifffile.TiffFile(tmp_path / name) as tiff:
            assert tiff.series[0].axes == axes
            assert_array_equal(np.moveaxis(tiff.asarray(), axes.index("C"), 2), pixels)
        assert stated(tmp_path / name) == GEOMETRY
    data, header = fits.getdata(tmp_path / "a.fits", header=True, memmap=False)
    assert_array_equal(data, pixels)
    assert [header[f"CDELT{k}"] for k in (1, 2, 4, 5)] == [0.2, 0.1, 0.3, 0.25]
    assert [header[f"CRVAL{k}"] for k in (1, 2, 4, 5)] == [30, -20, 5, 1]


def test_each_field_of_a_plate_opens_as_a_part(tmp_path):
    root, place = zarr.open_group(tmp_path / "p.zarr", mode="w"), Location(tmp_path / "p.zarr", "p")
    root.attrs["plate"] = {"name": "screen", "wells": [{"path": "A/1"}, {"path": "B/2"}]}
    fields = ["A/1/0", "A/1/1", "B/2/0"]
    for number, field in enumerate(fields):
        ome_image(root.create_group(field), np.full((8, 9), number), ["y", "x"])
    root["A/1"].attrs["well"] = {"images": [{"path": "0"}, {"path": "1"}]}
    root["B/2"].attrs["well"] = {"images": [{"path": "0"}]}
    assert parts_of(place) == fields
    for number, field in enumerate(fields):
        assert open_file(Location(place.path, "p", field)).read((slice(0, 1),) * 2) == number
    groups = groups_of(place)
    assert list(groups) == ["", "A", "A/1", "B", "B/2"]
    assert groups[""]["plate"]["name"] == "screen" and groups["A"] == {}
    assert groups["A/1"]["well"]["images"] == [{"path": "0"}, {"path": "1"}]


def test_series_are_parts_and_take_their_optics_from_the_ome_xml(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes={"bioformats2raw.layout": 3})
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for series in "01":
            tiff.write(speckle((8, 9)))
            ome_image(root.create_group(series), speckle((2, 8, 9)), ["c", "y", "x"])
    root.create_group("OME")
    (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text(OME)
    for name in ("a.zarr", "a.ome.tif"):
        assert parts_of(Location(tmp_path / name, name)) == ["0", "1"]
        assert groups_of(Location(tmp_path / name, name))["OME"]["series"] == ["0", "1"]
    assert stated(f"{tmp_path}/a.zarr[0]") == GEOMETRY


def test_ome_zarr_attributes_put_each_level_where_the_input_was(tmp_path):
    levels, ranges = {"0": {}, "1": {"y": 2, "x": 2}}, [(0, 9), (1, 200)]
    metadata = Metadata(times=2, planes=3, **GEOMETRY)
    ome = image_attributes(metadata, "tczyx", levels, ranges, np.dtype("u1"))
    scale, shift = ome["multiscales"][0]["datasets"][1]["coordinateTransformations"]
    assert scale["scale"] == [250, 1, 0.3, 0.2, 0.4]
    assert shift["translation"] == pytest.approx([1000, 0, 5, -19.95, 30.1])
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes={"ome": ome})
    group.create_array("0", data=speckle((2, 2, 3, 8, 9)))
    assert stated(tmp_path / "a.zarr") == GEOMETRY | {"optics": ()}


@pytest.mark.parametrize("suffix", [".ome.tif", ".tif"])
def test_a_stack_in_colour_keeps_its_layout(tmp_path, suffix):
    pixels = speckle((5, 8, 9, 3))
    tifffile.imwrite(tmp_path / "in.ome.tif", pixels, photometric="rgb", metadata={"axes": "ZYXS"})
    metadata = open_frames([tmp_path / "in.ome.tif"]).metadata
    write_picture(
        tmp_path / f"a{suffix}", open_frames([tmp_path / "in.ome.tif"]).sources[0], metadata
    )
    with tifffile.TiffFile(tmp_path / f"a{suffix}") as tiff:
        assert tiff.series[0].axes == "ZYXS" and tiff.pages.first.photometric.name == "RGB"
        assert_array_equal(tiff.asarray(), pixels)
