"""The words of metering systems, in lower case and without accents."""

import re
import unicodedata

IMPORT, EXPORT, NET = "import", "export", "net"
INSTANT, AVERAGE, INTERVAL, CUMULATIVE = "instant", "average", "interval", "cumulative"
# Reactive power is positive in the quadrants 1 and 2 (IEC 62053-23).
FLOW_SIGNS = {"": 1, NET: 1, IMPORT: 1, EXPORT: -1, "q1": 1, "q2": 1, "q3": -1, "q4": -1}
FLOW_SIGNS |= {"lagging": 1, "leading": -1}


def _meanings(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


def _words(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


KIND_WORDS = _meanings(
    v="v u voltage voltages vrms urms spannung spanning tension tensao tensione voltaje napiecie",
    i="i current irms strom stroom corriente intensidad corrente courant intensite prad",
    p="p active real wirk aktiv activa attiva ativa actief actieve czynna",
    q="q reactive blind reaktiv reactiva reattiva reativa reactief reactieve bierna",
    s="s apparent schein aparente apparente schijnbaar pozorna",
    pf="pf fp fdp cosphi cosfi powerfactor leistungsfaktor arbeidsfactor",
    angle="angle ang winkel angulo angolo hoek",
)
# These are active unless another word, or the unit, says otherwise.
POWER_WORDS = _words(
    "power energy demand load electric electricity leistung energie arbeit potencia energia "
    "puissance potenza vermogen moc effekt energi e"
)
FLOW_WORDS = _meanings(
    **{
        IMPORT: "plus import imports imported imp in pos positive forward fwd delivered del "
        "consumption consumed usage used bezug bezogen verbrauch importada importacion "
        "importata entrante consumo consumida soutirage soutiree consommation prelevata prelievo "
        "levering afname verbruik pobrana pobor",
        EXPORT: "minus export exports exported exp out neg negative reverse rev received rec "
        "returned feedin injection injected einspeisung eingespeist lieferung abgabe exportada "
        "exportacion esportata saliente vertida excedentes injectee immessa immissione "
        "teruglevering injectie injecao oddana gen generation generated production produced "
        "erzeugung generacion generada produzione",
        NET: "net netto neta saldo",
    },
    lagging="lagging lag inductive ind induktiv inductiva induttiva",
    leading="leading lead capacitive cap kapazitiv capacitiva",
    q1="qi",
    q2="qii",
    q3="qiii",
    q4="qiv",
)
# What a plant makes is not what its site exports, where a file has both.
GENERATION = re.compile("(^|_)gen(_|$)|generat|generac|generad|produ[cz]|erzeug")
NATURE_WORDS = _meanings(
    **{
        INSTANT: "inst instant instantaneous currently momentan instantanea instantanee istantanea",
        AVERAGE: "avg average mean mittel mittelwert mittlere media medio moyenne gemiddeld",
        INTERVAL: "interval delta incremental lastgang hh",
        CUMULATIVE: "cumulative cum accumulated register index counter zahlerstand zaehlerstand "
        "stand meterstand acumulada acumulado",
    }
)
TOTAL_WORDS = _words("total tot sum abc gesamt summe totale totaal")
FILLERS = _words(
    "of de di du la the rms meter reading read wert valor valeur lectura grid netz "
    "registado registada line magnitude mag phase fase ph"
)
# Things that meters report beside their readings.
UNRELATED = re.compile("freq|temperat|thd|harmonic|flicker|(^|_)(hz|gas|water|max|min)(imum)?(_|$)")
UNRELATED_UNITS = _words("hz m3 m³ °c degc gj")
# These give a bound or a price, which no direction turns into a reading.
ASIDE = re.compile("limit|capacity|rated|contract|allow|forecast|price|cost|tariff_rate|credit")
# Phrases, and the codes of Spanish and Swiss systems, in the words above.
PHRASES = {
    r"power_factor|cos_(phi|fi|φ)|cosφ|(facteur|factor|fator|fattore)_d[ei]_p[a-z]+": "pf",
    r"phase_angle": "angle",
    r"to_grid|feed_in": EXPORT,
    r"from_grid": IMPORT,
    r"per_(half_hour|interval)": INTERVAL,
    r"p_u": "pu",
    r"ri_plus|plus_ri": "q_qi",
    r"rc_plus|plus_rc": "q_qii",
    r"ri_minus|minus_ri": "q_qiii",
    r"rc_minus|minus_rc": "q_qiv",
    r"r1|quadrant_?1": "q_qi",
    r"r2|quadrant_?2": "q_qii",
    r"r3|quadrant_?3": "q_qiii",
    r"r4|q4|quadrant_?4": "q_qiv",
    r"a_plus|plus_a|ai": "p_plus",
    r"a_minus|minus_a|ae|as": "p_minus",
    r"r_plus|plus_r": "q_plus",
    r"r_minus|minus_r": "q_minus",
    r"ht": "t1",
    r"nt": "t2",
}

# The headers of columns that hold no quantity.
METER_HEADER = re.compile(
    r"(smart_?)?(meter|device|zahler|zaehler|contador|compteur|contatore|medidor|cnt)"
    r"(_?(id|no|nr|num|number|nummer|name|serial|serial_number|point|code))?"
    r"|(id|no|n|num|numero)_(de_)?(meter|contador|compteur|contatore)|serial(_?(no|number))?"
    r"|metering_?point(_?id)?|(usage|service)_?point(_?id)?|za[e]?hlpunkt(bezeichnung)?"
    r"|messlokation|marktlokation|m[ae]lo(_?id)?|cups|nmi|mpan|mprn|ean(_?code)?|pod|prm|pdl|icp"
    r"|esi_?id|lclid|msn|equipment_?id(entifier)?|0_0_96_1_[01](_255)?|id"
)
LOAD_HEADER = re.compile(r"(load|customer|consumer)(_?(id|name))?")
PHASE_HEADER = re.compile("fase|phases|phase_(id|name|code)")
UNIT_HEADER = re.compile(
    "uom|unit_?of_?measure(ment)?|(mass)?einheit|unidad(es)?|unite|unita|eenheid"
)
VALUE_HEADER = re.compile(
    r"(?:(?:read(?:ing)?|interval|meter|measured|register)_?)?"
    r"(?:value|val|reading|read|quantity|qty|amount|(?:mess)?wert|menge|valore?|valeur|waarde"
    r"|lectura|volume)(?:_(?P<unit>[a-z]+))?"
)
KIND_HEADER = re.compile(
    "obis|regist|channel|kanal|canal|quantity|measure|messgr|magnitud|grandeur|type|typ|tipo"
    "|param|variable|metric|suffix|code|description|signal|tag|name"
)
DIRECTION_HEADER = re.compile(
    "direc|direz|richt|sentido|(^|_)(dir|flow|sens|sign|signo|vorzeichen|polarity)(_|$)"
    "|imp(ort)?_?(or_)?exp|^(i_e|e_i|d_r|in_out)$"
)
DIRECTION_CODES = _meanings(
    **{IMPORT: "+ +1 1 i d f c inbound incoming", EXPORT: "- -1 19 e r outbound outgoing"}
)
CONVENTION_HEADER = re.compile("conven[tcz]|konvention|za[e]?hlpfeil")
TARIFF_HEADER = re.compile("tarif+[ae]?(_?(id|code|period))?|rate|tou(_period)?")
ALL_TARIFFS = re.compile("|".join(["t?0", "all", "suma", "somme", *TOTAL_WORDS]))
FACTOR_HEADER = re.compile(
    r"multipl|wandler|^(scale|scaling|scale_factor|scaling_factor|factor|faktor|ratio|magn"
    r"|constante?|(ct|vt|pt)(_?(vt|pt))?(_?ratio)?)$"
)
EXPONENT_HEADER = re.compile("scaler|exponent|power_?of_?ten(_?multiplier)?")
QUALITY_HEADER = re.compile("qualit|status|valid|calidad|estado|(^|_)flags?(_|$)")
INVALID_WORDS = _words("invalid bad missing error failed faulty ungultig fehlt invalido invalide")
VALID_WORDS = _words("valid ok good gultig valido valide data")
YES_WORDS, NO_WORDS = _words("true yes y t 1 x"), _words("false no n f 0")
ESTIMATED_WORDS = _words(
    "estimated estimate substituted substitute interpolated ersatzwert estimada estimado"
)

TIME_HEADER = re.compile(
    "time|date|stamp|zeit|datum|fecha|hora|heure|tijd|czas|epoch|unix|clock|snapshot|interval"
    "|period|(^|_)(t|ts|dt|fh|utc|day|dia|tag|data|ora|hour|start|end|step|instant|when|seconds?|minutes?)(_|$)"
)
START_HEADER = re.compile("start|begin|inici|inizio|debut|(^|_)(from|von|van|desde|ab)(_|$)")
END_HEADER = re.compile(
    "end(e|ing|time|date)?(_|$)|(^|_)(to|bis|tot|hasta|fin|fine|until|stop)(_|$)"
)
# When a record was handled, which is not when it was measured.
HANDLED_HEADER = re.compile(
    "revis|receiv|creat|insert|upload|updat|modif|import|export|process|instal|calibr|commission|ingest"
)
REPEAT_HEADER = re.compile("repe|trial|copy|device|sensor|source|serial|meter|row|name|(^|_)id$")
HOUR_HEADER = re.compile("hour|hora|heure|stunde|uur|^(ora|hr|he)$")
LENGTH_HEADER = re.compile("duration|dauer|interval|resolution|period|length")
ZONE_HEADER = re.compile("(time_?)?zone|tz|(utc|gmt|tz)_?offset|offset|zeitzone")


def plain(name: str) -> str:
    """Without accents: `zählerstand` is `zahlerstand`."""
    if name.isascii():
        return name
    letters = unicodedata.normalize("NFKD", name.replace("ß", "ss"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
