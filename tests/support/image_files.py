"""Writers of microscopes' formats, from their descriptions. Pixels are indexed (plane, channel, row, column)."""

import struct

import h5py
import imagecodecs
import numpy as np
import tifffile
import zarr

OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'


def write_ome(path, pixels, axes="ZCYX", sizes_um=(), **options):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", sizes_um, strict=False)}
    tifffile.imwrite(path, pixels, ome=True, photometric="minisblack", metadata={"axes": axes, **sizes}, **options)
    return path


def write_ome_dataset(folder, pixels, name, companion=False):
    """A file for each plane and channel, each of which describes them all or points to a companion that does."""
    planes, channels, rows, columns = pixels.shape
    places = list(np.ndindex(planes, channels))
    data = "".join(
        f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name(z, c)}">urn:uuid:{z}-{c}</UUID></TiffData>'
        for z, c in places
    )
    image = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="{pixels.dtype}" SizeX="{columns}" '
        f'SizeY="{rows}" SizeC="{channels}" SizeZ="{planes}" SizeT="1">{data}</Pixels></Image>'
    )
    folder.mkdir(exist_ok=True)
    if companion:
        (folder / "brain.companion.ome").write_text(OME.format("urn:uuid:all", image))
        image = '<BinaryOnly MetadataFile="brain.companion.ome" UUID="urn:uuid:all"/>'
    for z, c in places:
        about = OME.format(f"urn:uuid:{z}-{c}", image)
        tifffile.imwrite(folder / name(z, c), pixels[z, c], description=about, metadata=None)
    return folder


def write_ome_zarr(path, images, axes="zcyx", sizes_um=(2, 2, 50), zarr_format=3):
    """A list of images is laid out as bioformats2raw does, and one array as a plain image."""

    def describe(group, keys):
        group.attrs.update({"ome": {"version": "0.5", **keys}} if zarr_format == 3 else keys)

    root, size = zarr.open_group(path, mode="w", zarr_format=zarr_format), dict(zip("xyz", sizes_um, strict=True))
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    named = [{"name": axis, **kinds.get(axis, {"type": "space", "unit": "micrometer"})} for axis in axes]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [size.get(a, 1) for a in axes]}]}
    several = isinstance(images, list)
    if several:
        describe(root, {"bioformats2raw.layout": 3})
    for number, pixels in enumerate(images if several else [images]):
        group = root.create_group(str(number)) if several else root
        group.create_array("0", data=np.ascontiguousarray(pixels))
        describe(group, {"multiscales": [{"axes": named, "datasets": [level]}]})
    return path


def write_imaris(path, pixels, sizes_um=(2, 2, 50), time_points=1):
    def describe(group, **values):
        group.attrs.update({key: np.frombuffer(str(value).encode(), "S1") for key, value in values.items()})

    counts = dict(zip("ZYX", pixels[:, 0].shape, strict=True))
    with h5py.File(path, "w") as file:
        about = file.create_group("DataSetInfo/Image")
        describe(about, Unit="um", **counts)
        for number, (axis, size) in enumerate(zip("XYZ", sizes_um, strict=True)):
            describe(about, **{f"ExtMin{number}": -7, f"ExtMax{number}": size * counts[axis] - 7})
        for time, channel in np.ndindex(time_points, pixels.shape[1]):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}")
            group.create_dataset("Data", data=np.pad(pixels[:, channel], (0, 3)), compression="gzip")
            describe(group, **{f"ImageSize{axis}": count for axis, count in counts.items()})
    return path


def _czi_segment(name, content):
    return struct.pack("<16sqq", name, len(content), len(content)) + content


def write_czi(path, blocks, sizes_um=(2, 2, 50), zstd=False):
    """`blocks` are pairs of a place, such as {"Z": 1, "X": 40}, and pixels (row, column) or (row, column, RGB)."""
    body, entries, start = b"", [], 32 + 512
    for place, pixels in blocks:
        kind = 3 if pixels.ndim == 3 else {"uint8": 0, "uint16": 1, "float32": 2}[pixels.dtype.name]
        data = (pixels[..., ::-1] if kind == 3 else pixels).tobytes()
        if zstd and kind == 1:
            data = b"\x03\x01\x01" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        elif zstd:
            data = b"\x01" + imagecodecs.zstd_encode(data)
        sizes = {"X": pixels.shape[1], "Y": pixels.shape[0], **dict.fromkeys("CZTSM", 1)}
        entry = struct.pack("<2siqiiBB4si", b"DV", kind, start + len(body), 0, 6 * zstd, 0, 0, b"", len(sizes))
        for axis, size in sizes.items():
            zoom = place.get("zoom", 1) if axis in "XY" else 1
            entry += struct.pack("<4siifi", axis.encode(), place.get(axis, 0), size * zoom, 0, size)
        entries.append(entry)
        body += _czi_segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data)
    items = "".join(
        f'<Distance Id="{axis}"><Value>{size / 1e6}</Value></Distance>'
        for axis, size in zip("XYZ", sizes_um, strict=True)
    )
    xml = f"<ImageDocument><Metadata><Scaling><Items>{items}</Items></Scaling></Metadata></ImageDocument>".encode()
    about = _czi_segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    directory = _czi_segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    places = (start + len(body) + len(about), start + len(body))
    header = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, *places, 0, 0).ljust(512, b"\0")
    path.write_bytes(_czi_segment(b"ZISRAWFILE", header) + body + about + directory)
    return path


def czi_blocks(pixels, **place):
    return [({"Z": z, "C": c, **place}, pixels[z, c]) for z, c in np.ndindex(pixels.shape[:2])]
