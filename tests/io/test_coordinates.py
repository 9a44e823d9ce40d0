"""The columns of x, y and z are found by their headings, and never wrongly in silence."""

import pytest

PLANE = """Xloc,Yloc; Xlocation,Ylocation; X_UTM,Y_UTM; UTM_E,UTM_N; UTME,UTMN; POINT_X,POINT_Y
Este,Norte; Leste,Norte; Ost,Nord; Rechtswert,Hochwert; XCOO,YCOO; X-Koordinate,Y-Koordinate
Coordenada X,Coordenada Y; UTM Zone 10N Easting,UTM Zone 10N Northing; E_LV95,N_LV95; X_L93,Y_L93
Easting_NAD83,Northing_NAD83; x_utm_wgs84,y_utm_wgs84; StatePlaneX,StatePlaneY; Xm,Ym
XCOLLAR,YCOLLAR; Well X (ft),Well Y (feet); geometry.x,geometry.y; Easting (X),Northing (Y)
X (East),Y (North); Easting (mE),Northing (mN); Eastings,Northings; MGA_East,MGA_North"""
SPHERE = """dec_long_va,dec_lat_va; LongitudeMeasure,LatitudeMeasure; LONG_DD,LAT_DD
ActivityLocation/LongitudeMeasure,ActivityLocation/LatitudeMeasure; site_lon,site_lat
decimalLongitude,decimalLatitude; Longitud,Latitud; X_WGS84,Y_WGS84; Lon (°E),Lat (°N); XLONG,XLAT
longitude (degrees_east),latitude (degrees_north); Longitude (X),Latitude (Y); Lon°,Lat°"""
OTHERS = """dx,dy; vx,vy; x_err,y_err; max,may; wind_east,wind_north; x_offset,y_offset; nx,ny
East velocity,North velocity; long_va,lat_va; RDX,day; sigma_x,sigma_y; Longitude_W,Latitude_N"""


def pairs(text):
    return text.replace("\n", "; ").split("; ")


@pytest.mark.parametrize(("headings", "notes"), [(PLANE, 0), (SPHERE, 1)], ids=["plane", "sphere"])
def test_headings_of_real_tables_are_found(read, headings, notes):
    for x, y in (pair.split(",") for pair in pairs(headings)):
        readings, told = read(f"{y},Cd,{x}\n2.5,7.5,1.5\n")
        assert (readings.points.tolist(), len(told)) == ([[1.5, 2.5]], notes), (x, told)
        assert readings.values.tolist() == [7.5]


def test_other_quantities_are_coordinates_only_when_named(read):
    for x, y in (pair.split(",") for pair in pairs(OTHERS)):
        text = f"{y},Cd,{x}\n2.5,7.5,1.5\n"
        with pytest.raises(ValueError, match="by x="):
            read(text)
        assert read(text, x=x, y=y)[0].points.tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize(
    ("header", "options", "note"),
    [
        ("X_UTM,Y_UTM,Y,value", {}, None),
        ("Easting,Northing,Y,N", {"value": "N"}, None),
        ("x,y,E,N", {"value": "N"}, None),
        ("lon,lat,E,N", {"value": "N"}, "Longitude"),
        ("E,N,pH,value", {}, "'E' and 'N' are taken"),
        ("X_UTM,Y,pH,value", {}, "'X_UTM' and 'Y' are taken"),
        ("x_utm,y_utm,x,y", {"x": "X UTM", "value": "y"}, None),
        ("a,b (m),x,y", {"x": "a", "y": "b", "value": "y"}, "Only one"),
        ("a,y,x,value", {"x": "a"}, None),
        ("x,y,note,RDX", {}, None),
        ("x,y,ym,value", {}, None),
        ("lon,lat,RDX,Y", {"value": "y"}, "Longitude"),
        ("lon,lat,X,Cd", {}, "Longitude"),
    ],
)
def test_coordinates_are_taken_in_pairs(read, header, options, note):
    readings, told = read(f"{header}\n1.5,2.5,8,7.5\n", **options)
    assert (readings.points.tolist(), readings.values.tolist()) == ([[1.5, 2.5]], [7.5])
    assert [note in text for text in told] == [True] * bool(note)


def test_one_keyword_chooses_the_pair(read):
    readings, _ = read("x,y,long,lat,value\n1,2,7.5,46.5,3\n", x="-long")
    assert readings.points.tolist() == [[-7.5, 46.5]]


def test_row_numbers_named_x_are_reported(read):
    _, (told,) = read("X,lon,lat,Y,value\n1,7,46,3,1\n2,8,47,5,1\n3,9,48,4,1\n")
    assert "'X' and 'Y' are taken as x and y" in told


@pytest.mark.parametrize(
    ("header", "options", "points"),
    [
        ("x,y,z,Cd", {}, [1, 2, 3]),
        ("Easting (m),Northing (m),Elevation (m a.s.l.),Cd", {}, [1, 2, 3]),
        ("POINT_X,POINT_Y,POINT_Z,elevation", {}, [1, 2, 3]),
        ("x,y,z,depth", {}, [1, 2, 3]),
        ("x,y,depth,Cd", {"z": "depth"}, [1, 2, 3]),
        ("x,y,Depth,Cd", {"z": "-depth"}, [1, 2, -3]),
        ("x,y,-z,Cd", {"z": "-z"}, [1, 2, 3]),
        ("", {}, [1, 2, 3]),
        ("", {"columns": ["z", "x", "y", "value"]}, [2, 3, 1]),
    ],
)
def test_three_coordinates(read, header, options, points):
    readings, told = read(f"{header}\n1,2,3,4.5\n", dim=3, **options)
    assert (readings.points.tolist(), readings.values.tolist(), told) == ([points], [4.5], [])


@pytest.mark.parametrize("heading", ["z", "Elevation", "depth"])
def test_a_height_is_the_reading_in_two_dimensions(read, heading):
    readings, told = read(f"x,y,{heading}\n1,2,3\n")
    assert (readings.points.tolist(), readings.values.tolist(), told) == ([[1, 2]], [3], [])


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("x_utm,y_utm,xloc,yloc,Cd", {}, "'x_utm' and 'y_utm' or 'xloc' and 'yloc'. Pass x="),
        ("x,y,note,RDX,TNT", {}, "Each of 'RDX', 'TNT'"),
        ("Easting,Northing,note,Y,Zn", {}, "Each of 'Y', 'Zn'"),
        ("Lon (°W),Lat (°N),a,b,value", {}, "different units"),
        ("x,y,a,b,value", {"x": "c"}, "no column 'c'"),
        ("x,y,a,b,value", {"x": "a", "y": "A"}, "both name the column 'a'"),
        ("x,y,z,b,value", {"z": "z"}, "only for dim=3"),
        ("x,y,z,b,value", {"dim": 4}, "dim must be"),
        ("x,y,a,b,value", {"dim": 3}, "None of .* is left for z"),
        ("x,y,depth,b,value", {"dim": 3}, 'z="depth".*z="-depth"'),
        ("x,y,z (m bgs),b,value", {"dim": 3}, "or its negative"),
        ("x,y,elevation,depth,value", {"dim": 3}, "Each of 'elevation', 'depth'"),
        ("x (m),y (m),z (ft),b,value", {"dim": 3}, "different units"),
        ("", {"dim": 3, "columns": ["x", "y", None, None, "value"]}, "must list 'x', 'y', 'z'"),
    ],
)
def test_doubtful_coordinates_are_refused(read, header, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"{header}\n1,2,3,4,5\n", **options)
