"""What a column holds, by its heading."""

import functools
import re
import unicodedata

from radcop_dask.io.units import Units, find_units

# The usual headings of each role in English, German, French, Spanish, Dutch and Swedish: best
# first, in lower case and without accents or punctuation.
_HEADINGS = {
    "end": "endtime timeend enddate enddatetime intervalend periodend end ende endzeit bis fin "
    "datefin fechafin eind einde eindtijd slut sluttid",
    "start": "starttime timestart startdate startdatetime intervalstart periodstart start begin "
    "beginn startzeit von debut datedebut inicio fechainicio begintijd starttijd starttid",
    "time": "time datetime timestamp validtime dateandtime obstime observationtime zeit uhrzeit "
    "zeitstempel zeitpunkt datumzeit datumuhrzeit messdatum dateheure dateetheure horodatage "
    "aaaammjjhh fechahora fechayhora tijd tijdstip datumtijd tid tidpunkt datumtid",
    "date": "date datum fecha yyyymmdd aaaammjj",
    "year": "year yyyy jahr annee ano jaar ar",
    "month": "month monat mois mes maand manad",
    "day": "day dd tag jour dia dag",
    "hour": "hour hh stunde heure hora uur timme",
    "minute": "minute minuto minuut minut",
    "station": "stationid stationsid gaugeid siteid sensorid idstation stationnumber stationno "
    "stationnr stationsnummer stationsnr klimatnummer numposte idestacion indicativo id "
    "stationcode stationscode codestation codigoestacion code codigo kennung stn station gauge "
    "site messstelle poste estacion pluviometre pluviometro meetstation locatie stationname "
    "gaugename sitename stationsname stationsnaam stationsnamn nomstation name nom nombre naam "
    "namn",
    "lon": "lon longitude long lng lange laenge langengrad laengengrad geolaenge geolange "
    "geogrlaenge geogrlange longitud lengtegraad lengte",
    "lat": "lat latitude breite breitengrad geobreite geogrbreite latitud breedtegraad breedte",
    "x": "x easting east xcoord xcoordinate coordx utmx xutm utme rechtswert ostwert rdx este",
    "y": "y northing north ycoord ycoordinate coordy utmy yutm utmn hochwert nordwert rdy norte",
    "units": "units unit einheit unite unidad eenheid enhet",
    "remark": "remark remarks comment comments note notes bemerkung bemerkungen kommentar remarque "
    "commentaire observaciones opmerking opmerkingen anmarkning",
    "rain": "precipitation precipitationamount rainfallamount rainamount rainfalldepth raindepth "
    "rainfall rain precip prcp prec ppt pr rr rr1 niederschlag niederschlagshohe "
    "niederschlagshoehe niederschlagsmenge regen regenmenge precipitations pluie pluviometrie "
    "precipitacion lluvia neerslag neerslagsom nederbord nederbordsmangd regn amount value wert "
    "messwert valeur valor waarde varde depth mm",
    "rate": "precipitationrate preciprate rainfallrate rainrate rainintensity rainfallintensity "
    "precipitationintensity intensity rate intensitat niederschlagsintensitat regenrate "
    "intensite intensidad intensiteit neerslagintensiteit intensitet",
    "counter": "cumulativerain cumulativerainfall cumulativeprecipitation raincumulative cumrain "
    "raincum raincounter cumulative counter zahlerstand compteur contador tellerstand",
}
_ROLES = {name: role for role, names in _HEADINGS.items() for name in names.split()}
_RANKS = {name: rank for rank, name in enumerate(_ROLES)}
# Patterns for rarer headings and other languages. They count only where no usual one is the rain.
_FURTHER_HEADINGS = {
    "time": "data(e?hora|e?ora)|tidspunkt|czas|aika|年月日時|日時|时间|時間|일시",
    "date": "data|dato|yearmonthday|年月日|日期|날짜",
    "year": "anno|rok|vuosi|年",
    "month": "mese|miesiac|mesic|maned|kuukausi|月",
    "day": "giorno|dzien|paiva|日",
    "hour": "ora|godzina|hodina",
    "station": "(cod(igo)?|id|kod)?(estacao|stazione|sensore|stasjon|stacj[ai]|stanice)(codigo)?"
    "|stnid|asema|站号|站號|지점",
    "rain": "(total|daily|hourly)(rain(fall)?|precip(itation)?)(amount|amt)?|chuva|precipitacao"
    "|pioggia|precipitazion[ei]|nedbør|opady?|srazky|sademaara|降水量|降雨量|雨量|일?강수량|valore",
}
# These words between a name and its units leave the meaning as it is.
_PLAIN_WORDS = re.compile(
    r"((amount|depth|height|increment(al)?|sum(me)?|totale?)[ _,]*)+[(\[][^(\[]+", re.IGNORECASE
)
_VAGUE_NAME = re.compile("value|(mess)?wert|valeur|valore?|waarde|varde|depth")
_QUALIFIER = re.compile(
    r"(utc|gmt)([+-][\d:]+)?|local|[cm]es?[tz]|deg(rees)?|dd|wgs ?84|k?m|[en]", re.IGNORECASE
)
_RATE = re.compile(r"(?<![a-z])(rain|precip[a-z]*)?rate(?![a-z])|intensi")

TIME_ROLES = ("end", "start", "time", "date", "year", "month", "day", "hour", "minute")
RAIN_ROLES = ("rain", "rate", "counter")
MAPPABLE_ROLES = (
    *(*TIME_ROLES, "period", "station", "rain", "parameter", "units"),
    *("lon", "lat", "x", "y", "elevation"),
)


def fold(text: str) -> str:
    """Drop the case, the accents and the padding."""
    if text.isascii():
        return text.strip().lower()
    letters = unicodedata.normalize("NFKD", text.strip().casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(maxsize=4096)
def split_heading(heading: str) -> tuple[str, str]:
    """Split "Rain (mm/h)" or "rain_mm" into a known name and a suffix, such as the units."""
    words = list(re.finditer(r"[^\W_]+", re.split(r"[(\[]", heading[:200])[0]))[:4]
    for count in range(len(words), 0, -1):
        if (name := fold("".join(word[0] for word in words[:count]))) in _ROLES:
            suffix = heading[words[count - 1].end() :].strip(" _-()[],.:")
            return name, re.sub(r"^(in|en|i) (?=\w)", "", suffix)
    return "", ""


def role_of(heading: str) -> str | None:
    """Tell what a column holds. "rain_mm" is rain, but "rain_flag" and "station_1" are nothing."""
    name, suffix = split_heading(heading)
    role = _ROLES.get(name)
    if not suffix or heading.rstrip().endswith((")", "]")):
        return role
    if role in RAIN_ROLES:
        return role if find_units(suffix) or find_units(f"{name} {suffix}") else None
    return role if role != "station" and _QUALIFIER.fullmatch(suffix) else None


@functools.lru_cache(maxsize=4096)
def further_role_of(heading: str) -> str | None:
    """Tell what a column holds by a rarer heading, or by one in two languages such as "年/Year"."""
    names = re.split(r"[(\[]", heading[:200])[0].split("/")
    if len(names) == 2 and not heading.isascii() and (role := role_of(names[1])):
        return role
    key = re.sub(r"[\W_]", "", fold(names[0]))
    found = (role for role, each in _FURTHER_HEADINGS.items() if re.fullmatch(fold(each), key))
    return next(found, None)


def is_vague(heading: str) -> bool:
    """Tell a heading such as "value", which does not say that its column is rain."""
    name = split_heading(heading)[0] or fold(heading).rpartition("/")[2]
    return bool(_VAGUE_NAME.fullmatch(name))


def is_rate_heading(heading: str) -> bool:
    """Tell a heading of a rate, also an unusual one such as "RG1_rain_rate_avg"."""
    return role_of(heading) == "rate" or bool(_RATE.search(fold(heading)))


def rank_of(heading: str) -> int:
    """Order the headings of one role, best first."""
    return _RANKS.get(split_heading(heading)[0], 0)


def split_units(heading: str) -> tuple[str, Units | None]:
    """Take the units off "Kiel [mm]". Other brackets, as in "Berlin (Mitte)", are part of an id."""
    match = re.fullmatch(r"(.+?) ?[(\[]([^(\[]+)[)\]]", heading)
    units = find_units(match[2]) if match else None
    return (match[1], units) if match and units else (heading, None)


def units_text_of(heading: str, *, is_chosen: bool = False) -> str:
    """Return what a heading of rain says about its units, also if its name is not a usual one.

    Further words, as in "Rain since midnight (mm)", are passed over only if the column `is_chosen`.
    """
    # Loggers add how they processed the values, as in "Rain_mm_Tot (mm)".
    if total := re.fullmatch(r"(.+)_tot(?: \((.+)\))?", heading, re.IGNORECASE):
        return total[2] or units_text_of(total[1])
    name, suffix = split_heading(heading)
    if name == "mm":
        return heading
    has_idle_words = (is_chosen and re.search(r"[(\[]", suffix)) or _PLAIN_WORDS.fullmatch(suffix)
    if role_of(heading) in RAIN_ROLES and (not has_idle_words or find_units(suffix)):
        return suffix
    if bracketed := re.search(r"(?:, ([^,(\[]+) )?[(\[]([^(\[]+)[)\]]$", heading):
        # HOBO loggers write "Rain, mm (LGR S/N: 1234)".
        return next(filter(find_units, bracketed.groups("")), bracketed[2])
    endings = (heading[gap.end() :] for gap in re.finditer(r"[ _]", heading[:200]))
    return next((ending for ending in endings if len(ending) > 1 and find_units(ending)), "")
