# ruff: noqa: E501
"""Files in the layouts of agencies, with invented stations and values, and what they mean."""

from typing import NamedTuple

import numpy as np
import pandas as pd

NAN = np.nan
PLACES = pd.DataFrame({"station": ["A", "77", "901", "US1ZZAA0001"], "lon": 9.5, "lat": 47.5})


class Case(NamedTuple):
    """A file's text, the end of its first interval in UTC, its step and its millimetres."""

    text: str
    first_end: str
    step: str
    rain: list[float]
    options: dict = {}  # noqa: RUF012
    encoding: str = "utf-8"


LISTED = {"stations": PLACES}
BADC = "Conventions,G,BADC-CSV,1\ntitle,G,uk-hourly-rain-obs\nlocation,G,51.25,0.5\nheight,G,33,m\ndata\n"
CRN = "99901 20210601 {:02}00 20210531 {:02}00  3.000  -87.88   30.54    10.5    10.0    11.0     9.5 {:>7}"

LAYOUTS = {
    "ghcn_by_year": Case(
        "US1ZZAA0001,20210601,TMAX,215,,,7,0700\nUS1ZZAA0001,20210601,PRCP,0,T,,N,0700\n"
        "US1ZZAA0001,20210602,PRCP,999,,,N,0700\nUS1ZZAA0001,20210603,PRCP,4100,,G,N,0700\n"
        "US1ZZAA0001,20210604,PRCP,25,,,N,\nUS1ZZAA0001,20210604,SNOW,0,,,N,\n",
        *("2021-06-01 12:00", "1D", [0, 99.9, NAN, 2.5], {**LISTED, "gauge_timezone": "-05:00"}),
    ),
    "gsod": Case(
        '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TEMP","PRCP","PRCP_ATTRIBUTES","SNDP","FRSHTT"\n'
        + "".join(
            f'"99990199999","2021-06-0{day}","5.6","-0.2","69.0","NOWHERE, GH","  80.1","{rain}","{flag}","999.9","000000"\n'
            for day, rain, flag in [(1, " 0.50", "G"), (2, "99.99", " "), (3, " 0.00", "I"), (4, " 0.10", "D")]
        ),
        *("2021-06-02", "1D", [12.7, NAN, NAN, 2.54], {"gauge_label": "start"}),
    ),
    "ecad": Case(
        "EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), invented values\n\n"
        "FILE FORMAT (MISSING VALUE CODE IS -9999):\n\n01-06 STAID: Station identifier\n"
        "24-28 RR   : precipitation amount in 0.1 mm\n"
        "30-34 Q_RR : Quality code for RR (0='valid'; 1='suspect'; 9='missing')\n\n"
        " STAID, SOUID,    DATE,   RR, Q_RR\n    77,  1077,20210601,   24,    0\n"
        "    77,  1077,20210602,-9999,    9\n    77,  1077,20210603,    0,    0\n",
        *("2021-06-02", "1D", [2.4, NAN, 0], {**LISTED, "gauge_label": "start"}),
    ),
    "eccc": Case(
        '"Longitude (x)","Latitude (y)","Station Name","Climate ID","Date/Time","Year","Month","Day",'
        '"Total Rain (mm)","Total Rain Flag","Total Precip (mm)","Total Precip Flag"\n'
        + "".join(
            f'"-80.4","43.5","NOWHERE","6999901","2021-06-0{day}","2021","06","0{day}","","M","{rain}","{flag}"\n'
            for day, rain, flag in [(1, "3.2", ""), (2, "0.0", "T"), (3, "0.0", "C"), (4, "21.0", "A"), (5, "0.4", "")]
        ),
        *("2021-06-02 06:00", "1D", [3.2, 0, NAN, NAN, 0.4]),
    ),
    "inmet": Case(
        "REGIAO:;SE\nUF:;RJ\nESTACAO:;NENHURES\nCODIGO (WMO):;A999\nLATITUDE:;-22,5\nLONGITUDE:;-43,25\n"
        "ALTITUDE:;800,5\nDATA DE FUNDACAO:;01/01/07\n"
        "Data;Hora UTC;PRECIPITAÇÃO TOTAL, HORÁRIO (mm);TEMPERATURA DO AR - BULBO SECO, HORARIA (°C);\n"
        "2021/06/01;0000 UTC;0;19,5;\n2021/06/01;0100 UTC;,2;19,1;\n2021/06/01;0200 UTC;-9999;19;\n"
        "2021/06/01;0300 UTC;4,6;18,2;\n",
        *("2021-06-01 00:00", "1h", [0, 0.2, NAN, 4.6], {}, "cp1252"),
    ),
    "met_eireann": Case(
        "Station Name: NOWHERE PARK\nStation Height: 62 M\nLatitude:52.75  ,Longitude: -6.5\n\n"
        "date:  -  Date and Time (utc)\nrain:  -  Precipitation Amount (mm)\nind:   -  Indicator\n\n"
        "date,ind,rain,ind,temp\n01-jun-2021 00:00,0,0.0,0,8.1\n01-jun-2021 01:00,0,1.4,0,8.0\n"
        "01-jun-2021 02:00,0, ,0,7.9\n01-jun-2021 03:00,0,0.2,0,7.9\n",
        *("2021-06-01 00:00", "1h", [0, 1.4, NAN, 0.2]),
    ),
    "uscrn": Case(
        "".join(
            CRN.format(hour, hour + 18, rain) + "   0" * 25 + "\n"
            for hour, rain in [(1, "0.0"), (2, "3.1"), (3, "-9999.0"), (4, "0.2")]
        ),
        *("2021-06-01 01:00", "1h", [0, 3.1, NAN, 0.2]),
    ),
    "midas_hours": Case(
        BADC + "ob_end_time,id,id_type,ob_hour_count,version_num,met_domain_name,src_id,prcp_amt,prcp_dur\n"
        + "".join(
            f"2021-06-01 {hour:02}:00:00,999001,RAIN,{count},1,SREW,9901,{rain},NA\n"
            for hour, count, rain in [(7, 1, 0), (8, 1, 1.2), (9, 1, 0.4), (9, 12, 5.6), (10, 1, 0)]
        )
        + "end data\n",
        *("2021-06-01 07:00", "1h", [0, 1.2, 0.4, 0]),
    ),
    "knmi_days": Case(
        "# STN      LON(east)   LAT(north)     ALT(m)  NAME\n# 901:     5.100    52.100    2.00  NERGENS\n"
        "# RH = daily precipitation amount in 0.1 mm (-1 for <0.05 mm)\n# STN,YYYYMMDD,   DR,   RH, EV24\n#\n"
        "  901,20210601,    0,   -1,    4\n  901,20210602,   14,   21,    2\n  901,20210603,    0,    0,    3\n",
        *("2021-06-02", "1D", [0, 2.1, 0]),
    ),
}  # fmt: skip
