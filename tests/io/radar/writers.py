"""Small files of each format, written from the specifications."""

import io
import struct
import tarfile

import h5py
import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr

UTM = pyproj.CRS(25832)
LAEA = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +units=m +ellps=WGS84"


def archive(steps=6, first="2020-06-30 22:00", step="1h", units="mm"):
    """Every cell of the n-th map holds n."""
    values = np.arange(steps, dtype=float)[:, None, None] * np.ones((3, 4))
    return xr.Dataset(
        {"rain": (("time", "y", "x"), values, {"units": units}), "crs": ((), 0, UTM.to_cf())},
        {
            "time": pd.date_range(first, periods=steps, freq=step),
            "y": 5_500_000 - 1000.0 * np.arange(3),
            "x": 500_000 + 1000.0 * np.arange(4),
        },
    )


def corner(radar):
    return radar.values[:, 0, 0]


def lonlat_of(radar, row, column):
    to_lonlat = pyproj.Transformer.from_crs(radar.rio.crs, 4326, always_xy=True)
    return to_lonlat.transform(radar.x.values[column], radar.y.values[row])


def radolan(
    time, codes=(), product="RW", shape=(900, 900), fields="VS 3SW   2.21.0PR E-01INT  60", more=""
):
    """The codes begin at the south-western cell; all others are 0."""
    body = np.zeros(shape, "u1" if product in ("RX", "WX", "EX") else "<u2")
    body.flat[: len(codes)] = codes
    time = pd.Timestamp(time)
    head = f"{product}{time:%d%H%M}10000{time:%m%y}BY{body.nbytes + 99:7}{fields}"
    return f"{head}GP{shape[0]:4}x{shape[1]:4}{more}MS 10<boo,U1,GP>\x03".encode() + body.tobytes()


def tar(files, mode="w"):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as file:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            file.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def hdf5(groups, arrays):
    with h5py.File(packed := io.BytesIO(), "w") as file:
        for path, values in arrays.items():
            file[path] = values
        for path, attrs in groups.items():
            for key, value in attrs.items():
                text = isinstance(value, str)
                file.require_group(path).attrs[key] = np.bytes_(value) if text else value
    return packed.getvalue()


def odim(arrays, groups, inset=0, corners=("UL", "UR", "LL", "LR"), time="120000"):
    """2 x 3 cells of 2 km, whose outer upper left corner is at x = 2,000 km and y = -2,000 km."""
    where = {"projdef": LAEA, "xscale": 2000.0, "yscale": 2000.0, "xsize": 3, "ysize": 2}
    for name in corners:
        x = 2_000_000 + (inset if name[1] == "L" else 6000 - inset)
        y = -2_000_000 - (inset if name[0] == "U" else 4000 - inset)
        where[f"{name}_lon"], where[f"{name}_lat"] = pyproj.Proj(LAEA)(x, y, inverse=True)
    what = {"object": "COMP", "date": "20240501", "time": time} | groups.get("what", {})
    arrays = {f"{path}/data": np.reshape(values, (2, 3)) for path, values in arrays.items()}
    return hdf5({"where": where} | groups | {"what": what}, arrays)


def knmi(values, parameter, formula, projection, start="01-MAY-2024;11:55:00.000", missing=254):
    place = {"geo_column_offset": [0.0], "geo_row_offset": [3650.0], "geo_dim_pixel": "KM,KM"}
    groups = {
        "overview": {
            "product_datetime_start": start,
            "product_datetime_end": "01-MAY-2024;12:00:00.000",
        },
        "geographic": place | {"geo_pixel_size_x": [1.0], "geo_pixel_size_y": [-1.0]},
        "geographic/map_projection": {"projection_proj4_params": projection},
        "image1": {"image_geo_parameter": parameter},
        "image1/calibration": {
            "calibration_formulas": formula,
            "calibration_missing_data": [missing],
            "calibration_out_of_image": [255],
        },
        "image2": {"image_geo_parameter": "QUALITY_[-]"},
    }
    return hdf5(groups, {"image1/image_data": np.array(values, "u1")})


def geotiff(values, descriptions=(), band_tags=(), tags=None, units="mm", scale=1, **profile):
    values = np.asarray(values)
    count, height, width = values.shape
    profile = {
        "crs": "EPSG:25832",
        "transform": rasterio.Affine(1000, 0, 5e5, 0, -1000, 55e5),
    } | profile
    with rasterio.MemoryFile() as file:
        with file.open("GTiff", width, height, count, dtype=values.dtype, **profile) as raster:
            raster.write(values)
            raster.units, raster.scales = [units] * count, [scale] * count
            raster.update_tags(**tags or {})
            for band, text in enumerate(descriptions, 1):
                raster.set_band_description(band, text)
            for band, pairs in enumerate(band_tags, 1):
                raster.update_tags(band, **pairs)
        return file.read()


def grib_section(number, layout, *fields):
    body = struct.pack(f">{layout}", *fields)
    return struct.pack(">IB", len(body) + 5, number) + body


def grib2(
    values, time, parameter=(0, 1, 8), hours=None, process=1, template=8, further=b"", grid=None
):
    """2 x 3 cells of a degree from 41 N, 260 E. With `hours`, a sum that starts at `time`.

    `further` are the octets that the template has before its interval.
    """
    section = grib_section
    time, (discipline, *numbers) = pd.Timestamp(time), parameter
    centre = 161 if discipline == 209 else 7
    product = (
        "HHBBBBBHBBIBBIBBI",
        0,
        template if hours else 0,
        *numbers,
        0,
        0,
        0,
        0,
        0,
        1,
        0,
        1,
        0,
        0,
        255,
        0,
        0,
    )
    if hours:
        end = (time + pd.Timedelta(hours=hours)).timetuple()[:6]
        interval = further, *end, 1, 0, process, 2, 1, hours, 255, 0
        product = (f"{product[0]}{len(further)}sH5BBIBBBIBI", *product[1:], *interval)
    place = 41_000_000, 260_000_000, 48, 40_000_000, 262_000_000, 1_000_000, 1_000_000, 0
    body = b"".join(
        [
            section(1, "HHBBBH5BBB", centre, 0, 2, 1, 1, *time.timetuple()[:6], 0, 1),
            grid
            or section(3, "BIBBHBBIBIBI4IIIBIIIIB", 0, 6, 0, 0, 0, 6, *[0] * 6, 3, 2, 0, 0, *place),
            section(4, *product),
            section(5, "IHfHHBB", 6, 0, -100.0, 0, 0, 8, 0),
            section(6, "B", 255),
            section(7, "6B", *(value + 100 for value in values)),
        ]
    )
    return b"GRIB" + struct.pack(">HBBQ", 0, discipline, 2, len(body) + 20) + body + b"7777"
