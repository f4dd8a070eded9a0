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
HOURS = ",".join(f"HR{hour:02}Val,HR{hour:02}MF,HR{hour:02}QF" for hour in range(24))
MEASURE = "http://example.org/hydrology/id/measures/ab12-rainfall-t-86400-mm-qualified"
EASTERN = {"gauge_timezone": "-05:00"}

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
    "environment_agency_days": Case(
        '"measure","dateTime","date","value","completeness","quality","qcode"\n'
        + "".join(f'"{MEASURE}","2021-06-0{d}T09:00:00","2021-06-0{d}","{v}","","Good",""\n' for d, v in [(1, 2.4), (2, 0)]),
        *("2021-06-02 09:00", "1D", [2.4, 0], LISTED),
    ),
    "cocorahs": Case(
        "ObservationDate,ObservationTime,EntryDateTime,StationNumber,Latitude,Longitude,TotalPrecipAmt,NewSnowDepth\n"
        + "".join(
            f"2021-06-0{day}, {time} PM, 2021-06-09 08:15 AM, ZZ-1, 39.75, -80.5, {rain}, NA\n"
            for day, time, rain in [(3, "06:00", "0.25"), (2, "06:30", "T"), (1, "06:00", "NA")]
        ),
        *("2021-06-01 23:00", "1D", [NAN, 0, 6.35], EASTERN),
    ),
    "hpd_version_2": Case(
        f"STATION,LATITUDE,LONGITUDE,DATE,ELEMENT,{HOURS},DlySum\n"
        "USC00999999,34.2,-80.1,2021-06-01,HPCP,10,,,-9999,a,,50,A,A,900,,X," + "0,,," * 20 + "10\n",
        *("2021-06-01 06:00", "1h", [2.54, NAN, NAN, NAN, *[0] * 20], EASTERN),
    ),
    "local_climatological_data": Case(
        "STATION,DATE,LATITUDE,LONGITUDE,REPORT_TYPE,HourlyPrecipitation,DailyPrecipitation\n"
        + "".join(
            f"72599999999,2021-06-01T{row}\n".replace("|", ":00,40.7,-73.9,")
            for row in ["21:51|FM-15,T,", "22:10|FM-16,0.10,", "22:51|FM-15,0.25,", "23:51|FM-15,0.00,", "23:59|SOD,,0.25"]
        ),
        *("2021-06-02 02:51", "1h", [0, 6.35, 0], EASTERN),
    ),
    "synoptic": Case(
        "# STATION: ZZZC1\n# LATITUDE: 40.1\n# LONGITUDE: -111.2\n"
        "Station_ID,Date_Time,air_temp_set_1,precip_accum_one_hour_set_1\n,,Fahrenheit,Inches\n"
        "ZZZC1,2021-06-01T00:00:00Z,55,0\nZZZC1,2021-06-01T00:25:00Z,55,0.1\nZZZC1,2021-06-01T01:00:00Z,55,0.5\n",
        *("2021-06-01 00:00", "1h", [0, 12.7]),
    ),
    "cemaden": Case(
        "municipio;codEstacao;uf;nomeEstacao;latitude;longitude;datahora;valorMedida\n"
        + "".join(
            f"NENHURES;999A;PE;Centro;-8,1;-34,9;2021-06-01 {time}:00.0;{rain};\n"
            for time, rain in [("00:00", "0"), ("00:20", "0,2"), ("00:30", "1,0"), ("01:00", "0"), ("03:00", "0"), ("04:00", "0")]
        ),
        *("2021-06-01 00:00", "1h", [0, 1.2, NAN, NAN, 0], {"step": "1h"}),
    ),
    "silo": Case(
        'station,YYYY-MM-DD,daily_rain,daily_rain_source,metadata\n77,2021-06-02,    2.4,0,"name=NOWHERE"\n77,2021-06-03,    0.0,0,""\n',
        *("2021-06-01 23:00", "1D", [2.4, 0], {**LISTED, "gauge_timezone": "+10:00"}),
    ),
    "geosphere": Case(
        "time,station,rr,substation\n2021-06-01T00:00+00:00,77,-1.0,77\n2021-06-02T00:00+00:00,77,2.4,77\n",
        *("2021-06-02 06:00", "1D", [0, 2.4], LISTED),
    ),
    "ehyd": Case(
        "Messstelle:   ;Nirgends\nHZB-Nummer:   ;901\nHöhe:\n gültig seit: ;Höhe [m ü.A.]:\n  01.01.1971  ;770\n  01.01.1998  ;777\n"
        "Exportzeitreihe: ;Niederschlag,I,Sum,T,1,O,Z,0,,,\nEinheit:      ;mm\nWerte:\n"
        "01.06.2021 07:00:00 ;  2,4\n02.06.2021 07:00:00 ;  0\n03.06.2021 07:00:00 ;Lücke\n",
        *("2021-06-02 06:00", "1D", [2.4, 0, NAN], {**LISTED, "gauge_timezone": "+01:00"}, "cp1252"),
    ),
    "seklima": Case(
        "Navn;Stasjon;Tid(norsk normaltid);Nedbør (døgn)\nIngensteds;A;01.06.2021;2,4\nIngensteds;A;02.06.2021;0\n"
        "Data er gyldig per 01.07.2021;;;\n",
        *("2021-06-01 06:00", "1D", [2.4, 0], LISTED),
    ),
    "fmi": Case(
        "Year,m,d,Time,Time zone,Precipitation amount (mm)\n2021,6,1,00:00,UTC,-1\n2021,6,2,00:00,UTC,2.4\n",
        *("2021-06-02 06:00", "1D", [0, 2.4], LISTED),
    ),
    "meteoswiss_climate_network": Case(
        "station/location;date;hto000d0;rre150d0\nA;20210601;-;2.4\nA;20210602;-;0\n",
        *("2021-06-02 06:00", "1D", [2.4, 0], LISTED),
    ),
    "hobo": Case(
        '"Plot Title: Creek"\n"#","Date Time, GMT-05:00","Event, mm (LGR S/N: 99, SEN S/N: 99)","Stopped (LGR S/N: 99)"\n'
        + "".join(
            f"{row},06/14/21 {time},{total},\n"
            for row, (time, total) in enumerate(
                [("09:05:00 AM", 0), ("09:44:13 AM", 0.2), ("09:44:53 AM", 0.4), ("10:30:00 AM", ""), ("11:03:01 AM", 0.6)], 1
            )
        ),
        *("2021-06-14 14:00", "1h", [NAN, 0.4, 0, 0.2], {**LISTED, "gauge_cumulative": True, "step": "1h"}),
    ),
    "gsdr": Case(
        "Station ID: ZZ_1\nLatitude: 50.1\nLongitude: 8.2\nStart datetime: 2021060101\nEnd datetime: 2021060103\n"
        "Original Timestep: 5min\nNew Timestep: 1hr\nOriginal Units: in\nNew Units: mm\nTime Zone: UTC\n"
        "No data value: -999\nOther: \n2.4\n-999\n0\n",
        *("2021-06-01 01:00", "1h", [2.4, NAN, 0]),
    ),
    "kiwis": Case(
        "#station_name;Nowhere\n#station_no;01099\n#station_latitude;54.8\n#station_longitude;-7.5\n#ts_unitsymbol;cm\n"
        "#Timestamp;Value;Quality Code\n2021-06-01T00:00:00.000Z;0.24;254\n2021-06-01T00:15:00.000Z;0;254\n",
        *("2021-06-01 00:00", "15min", [2.4, 0]),
    ),
    "aquarius": Case(
        "# UTC offset: (UTC-05:00)\n# Value units: in\n#\nISO 8601 UTC,Timestamp (UTC-05:00),Value,Grade\n"
        "2021-06-01T05:00:00Z,2021-06-01 00:00:00,0.5,-1\n2021-06-01T06:00:00Z,2021-06-01 01:00:00,0,-1\n",
        *("2021-06-01 05:00", "1h", [12.7, 0], LISTED),
    ),
    "hong_kong": Case(
        "Daily Total Rainfall (mm) at Nowhere\n年/Year,月/Month,日/Day,數值/Value,數據完整性/data Completeness\n"
        "2021,6,1,Trace,C\n2021,6,2,***,\n2021,6,3,2.4,C\n\n*** 沒有數據/unavailable\n",
        *("2021-06-02", "1D", [0, NAN, 2.4], {**LISTED, "gauge_label": "start"}),
    ),
    "lombardy": Case(
        "IdSensore,Data,Valore,Stato\n77,14/06/2021 01:00:00,2.4,VA\n77,14/06/2021 01:10:00,0,VA\n",
        *("2021-06-14 00:00", "10min", [2.4, 0], {**LISTED, "gauge_timezone": "+01:00"}),
    ),
}  # fmt: skip
