"""Small z-stacks with a known scene, and files that state their optics."""

from functools import cache

import numpy as np
import tifffile
from scipy import ndimage, signal
from unsmear.stages.operators.diffraction import Microscope

VOXEL = 0.3, 0.12, 0.12
MICROSCOPE = Microscope(1.0, 1.33, 0.52)
OPTICS = {"aperture": 1.0, "immersion_index": 1.33, "emission": 520, "microscope": "widefield"}
BACKGROUND = 20


@cache
def widefield(radii=(5, 9, 9)):
    return MICROSCOPE.sampled(VOXEL, radii)


@cache
def specimen(shape=(14, 40, 48), seed=0, radii=(5, 9, 9)):
    """The photons of a stack that is cut from a larger scene, and that part of the scene."""
    rng, psf = np.random.default_rng(seed), widefield(radii)
    spots = rng.random(np.add(shape, psf.shape) - 1) < 0.002
    scene = 20_000 * ndimage.gaussian_filter(spots * rng.uniform(0.3, 1, spots.shape), 0.9)
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0) + BACKGROUND
    inner = tuple(slice(r, -r) for r in radii)
    return rng.poisson(blurred).astype(np.uint16), scene[inner] + BACKGROUND


def gain(restored, counts, truth):
    return 10 * np.log10(np.mean((counts - truth) ** 2) / np.mean((restored - truth) ** 2))


def save_stack(path, voxels, axes="ZYX", voxel=VOXEL, **more):
    sizes = dict(zip(("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX"), voxel, strict=True))
    notes = {"axes": axes} | sizes | more
    tifffile.imwrite(path, voxels, ome=True, photometric="minisblack", metadata=notes)


def save_with_optics(path, voxels, aperture=1.0, emission=520):
    z, y, x = voxels.shape
    document = f"""<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="{aperture}"/></Instrument>
    <Image ID="Image:0"><ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/>
    <Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="{x}" SizeY="{y}" SizeZ="{z}"
      SizeC="1" SizeT="1" PhysicalSizeX="0.12" PhysicalSizeY="0.12" PhysicalSizeZ="0.3">
    <Channel ID="Channel:0" EmissionWavelength="{emission}" AcquisitionMode="WideField"/>
    <TiffData PlaneCount="{z}"/></Pixels></Image></OME>"""
    tifffile.imwrite(path, voxels, description=document, metadata=None)
