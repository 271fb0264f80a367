"""Each way to write the same three houses gives the same readings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.exports import HOUSES, METERS, TIMES, channel, export, read, street

import fourwire as fw
from fourwire.data_io.exports.obis import find_code

LONG = "meter,bus,element,phase,kind,value,unit,sigma"
ROWS = [f"{{m}},2,{{load}},{{phase}},{x},0.05" for x in ("v,{v},V", "p,{p},kW", "q,{q},kvar")]
WIDE = "V,P (kW),Q (kvar)"
VPQ = "{v},{p},{q}"


def timed(header, time):
    return export(f"{header},{LONG}", *(f"{time},{row}" for row in ROWS))


SHAPES = {
    "read time": timed("Read Time", "{t}"),
    "interval start": timed("interval_start", "{t}"),
    "a time in any language": timed("Mittausaika", "{t:%d.%m.%Y %H:%M}"),
    "date and clock": timed("Datum,Uhrzeit", "{t:%d.%m.%Y},{t:%H:%M}"),
    "measured and received": timed("received_at,read_at", "{end},{t}"),
    "seconds since 1970": timed("epoch", "{t.timestamp():.0f}"),
    "ids alone": export(f"time,meter,{WIDE}", "{t},{m}," + VPQ),
    "ids under any header": export(f"time,Laite,{WIDE}", "{t},{m}," + VPQ),
    "loads alone": export(f"time,load,{WIDE}", "{t},{load}," + VPQ),
    "always L1": export(f"time,element,phase,{WIDE}", "{t},{load},L1," + VPQ),
    "L1 of a voltage without its load": export(
        "time,meter,bus,element,phase,kind,value,unit",
        *("{t},x{m},2,,L1,v,{v},V", "{t},x{m},2,{load},L1,p,{p},kW"),
        "{t},x{m},2,{load},L1,q,{q},kvar",
    ),
    "spare phases": export(
        "time,meter,U L1,U L2,U L3,P L1 (kW),P L2 (kW),Q L1 (kvar)", "{t},{m},{v},0,,{p},0,{q}"
    ),
    "two columns": export("time,meter,V,P+ (kW),P- (W),kvar", "{t},{m},{v},{imp},{exp*1e3},{q}"),
    "signs before phases": export(
        "time,meter,V,P+L1 (kW),P-L1 (kW),Q-L1 (kvar)", "{t},{m},{v},{imp},{exp},{q}"
    ),
    "export alone": export("time,meter,V,P- (kW),Q (kvar)", "{t},{m},{v},{-p},{q}"),
    "export already negative": export(
        "time,meter,V,import_kw,export_kw,q_kvar", "{t},{m},{v},{imp},{-exp},{q}"
    ),
    "zeros left blank": export(
        "time,meter,V,kW in,kW out,kvar", "{t},{m},{v},{imp or ''},{exp or ''},{q}"
    ),
    "a direction": export(
        "time,meter,kind,direction,value,unit",
        *("{t},{m},v,,{v},V", "{t},{m},p,import,{imp},kW", "{t},{m},p,export,{exp},kW"),
        "{t},{m},q,import,{q},kvar",
    ),
    "a direction as a flag": export(
        f"time,meter,flow,{WIDE}", "{t},{m},{'D' if p > 0 else 'R'},{v},{abs(p)},{q}"
    ),
    "a direction beside signed values": export(
        f"time,meter,direction,{WIDE}", "{t},{m},{'import' if p > 0 else 'export'}," + VPQ
    ),
    "OBIS in a column": export(
        "Meter ID;Timestamp;OBIS;Value;Unit",
        *("{m};{t};1-0:32.7.0;{v};V", "{m};{t};1-0:1.7.0;{imp};kW", "{m};{t};1-0:2.7.0;{exp};kW"),
        *("{m};{t};1-0:3.7.0;{q};kvar", "{m};{t};1-0:14.7.0;50;Hz", "{m};{t};0-1:24.2.1;7;m3"),
    ),
    "DLMS with scalers": export(
        "device,clock,logical_name,value,scaler,unit",
        *("{m},{t},1.0.32.7.0.255,{v*10:.0f},-1,V", "{m},{t},0100100700FF,{p*100},1,W"),
        "{m},{t},1.0.3.7.0.255,{q*1000},0,var",
    ),
    "OBIS in headers": export(
        "Zähler;Zeit;1-0:32.7.0*255;1-0:21.7.0 [kW];1-0:22.7.0 [kW];1-0:23.7.0 [kvar]",
        "{m};{t};{v:.2f};{imp:.2f};{exp:.2f};{q:.2f}",
    ),
    "a P1 port": export(
        "0-0:96.1.1,0-0:1.0.0,1.8.1 (kWh),1.8.2 (kWh),1.7.0 (kW),2.7.0 (kW),3.7.0 (kvar),32.7.0",
        "{m},{t:%y%m%d%H%M%S}W,{50+k*imp/4},70,{imp},{exp},{q},{v}",
    ),
    "each interval's energy": export(
        "meter,time,A+ (kWh),A- (kWh),R+ (kvarh),R- (kvarh),U (V)",
        "{m},{t},{imp/4},{exp/4},{q/4},0,{v}",
    ),
    "energy that happens to rise": export(
        "meter,time,kWh,kvarh,Voltage", "{m},{t},{p/4+k/1e4},{q/4},{v}"
    ),
    "registers": export(
        "meter,time,1.8.0 (kWh),2.8.0 (kWh),3.8.0 (kvarh),U (V)",
        "{m},{t},{1000+k*imp/4},{500+k*exp/4},{70+k*q/4},{v}",
    ),
    "registers known by their values": export(
        "meter,time,Import kWh,Export kWh,kvarh,Volts",
        "{m},{t},{1000+k*imp/4},{500+k*exp/4},{7+k*q/4},{v}",
    ),
    "a net register": export(
        "meter,time,Register (kWh),Register (kvarh),V", "{m},{t},{900+k*p/4},{7+k*q/4},{v}"
    ),
    "tariff registers": export(
        "meter,time,1.8.1 (Wh),1.8.2 (Wh),2.8.1 (Wh),2.8.2 (Wh),5.8.0 (varh),8.8.0 (varh),32.7.0",
        "{m},{t},{9e5+min(k,1)*imp*250},{7e5+(k>1)*imp*250},{k*exp*250},3,{k*q*300},{k*q*50},{v}",
    ),
    "a German load profile": export(
        "Zählpunkt;Von;Bis;OBIS-Kennzahl;Menge;Einheit;Status",
        *(
            "{m};{t:%Y%m%d%H%M}?+01;{end:%Y%m%d%H%M}?+01;" + rest + ";wahr"
            for rest in (
                *("1-1:1.29.0;{imp/4};KWH", "1-1:2.29.0;{exp/4};KWH"),
                *("1-1:5.29.0;{q/4};kvarh", "1-1:32.25.0;{v};V"),
            )
        ),
    ),
    "German words": export(
        "Zählernummer;Zeitstempel;Spannung L1 [V];Wirkleistung Bezug [kW];"
        "Wirkleistung Einspeisung [kW];Blindleistung [kvar]",
        "{m};{t};{v};{imp};{exp};{q}",
    ),
    "French words": export(
        "PRM;Horodate;Tension (V);Puissance active (W);Puissance réactive (var)",
        "{m};{t.isoformat()};{v};{p*1e3:.0f};{q*1e3:.0f}",
    ),
    "a Spanish S02": export(
        "Cnt;Fh;Magn;AI;AE;R1;R2;R3;R4;Bc;Tensión",
        "{m};{t:%Y%m%d%H%M%S}000W;1;{imp*250:.0f};{exp*250:.0f};{q*250+5:.0f};0;0;5;00;{v}",
    ),
    "camel case": export(
        "meterId,readingTime,voltageL1,activePowerImportKw,activePowerExportKw,reactivePowerKvar",
        "{m},{t},{v},{imp},{exp},{q}",
    ),
    "quantities in words": export(
        "Serial,Date,Channel,Reading,UOM",
        *("{m},{t},Voltage L1,{v},V", "{m},{t},kWh Delivered,{imp/4},kWh"),
        *("{m},{t},kWh Received,{exp/4},kWh", "{m},{t},Reactive energy,{q/4},kVArh"),
    ),
    "kinds by their units": export(
        "meter,time,value,unit", "{m},{t},{v},V", "{m},{t},{p/4},kWh", "{m},{t},{q/4},kvarh"
    ),
    "quadrants": export(
        "meter,time,V,kW,Q1 (kvar),Q2 (kvar),Q3 (kvar),Q4 (kvar)", "{m},{t},{v},{p},{q},1,0.5,0.5"
    ),
    "a power factor": export("time,meter,V,P (kW),PF", "{t},{m},{v},{p},{abs(p)/s}"),
    "a signed power factor": export("time,meter,V,P (kW),cos φ (%)", "{t},{m},{v},{p},{100*p/s}"),
    "an apparent power": export("time,meter,V,kWh,kVAh", "{t},{m},{v},{p/4},{s/4}"),
    "a current and a power factor": export("time,meter,V,I (A),PF", "{t},{m},{v},{1e3*s/v},{p/s}"),
    "spaced units": export(
        "time,meter,V,1.29.0 (K Wh),2.29.0 (k Wh),Q (k var)", "{t},{m},{v},{imp/4},{exp/4},{q}"
    ),
    "units in the cells": export(
        "meter,time,obis,value",
        "{m},{t},32.7.0,{v}*V",
        "{m},{t},16.7.0,{p:06.3f}*kW",
        "{m},{t},3.7.0,{q}*kvar",
    ),
    "units in a wide table's cells": export("meter,time,U,Power,Q", "{m},{t},{v} V,{p} kW,{q}kvar"),
    "a row of units": export("meter,time,U,P,Q\n,,V,[kW],kvar", "{m},{t}," + VPQ),
    "the parts of a time": export(
        f"meter,year,month,day,hour,minute,{WIDE}", "{m},2026,3,14,12,{t.minute}," + VPQ
    ),
    "a time without its colon": export(
        "meter,date,time,V,kWh,kvarh", "{m},20260314,{t:%H%M},{v},{p/4},{q/4}"
    ),
    "a quadrant": export(f"meter,time,quadrant,{WIDE}", "{m},{t},{1+(p<0)},{v},{abs(p)},{q}"),
    "a flag for export": export(f"meter,time,is_export,{WIDE}", "{m},{t},{p<0},{v},{abs(p)},{q}"),
    "directions among other words": export(
        "EAN,Van (datum),Van (tijdstip),Telwerk,Volume,Eenheid",
        *("{m},{t:%d-%m-%Y,%H:%M},Afname Dag,{imp/8},kWh", "{m},{t:%d-%m-%Y,%H:%M},,{v},V"),
        *("{m},{t:%d-%m-%Y,%H:%M},Afname Nacht,{imp/8},kWh", "{m},{t:%d-%m-%Y,%H:%M},,{q},kvar"),
        "{m},{t:%d-%m-%Y,%H:%M},Injectie Dag,{exp/4},kWh",
    ),
    "per unit": export("time,meter,V (pu),kW,kvar", "{t},{m},{v/400*3**.5},{p},{q}"),
}


def assert_the_houses(readings, times=3):
    table = readings.table.assign(si=readings.values)
    assert table["time"].nunique() == times and len(table) == 9 * times
    for _, phase, v, p, q in HOUSES.values():
        for kind, right in (("v", v), ("p", 1e3 * p), ("q", 1e3 * q)):
            own = table["si"][(table["kind"] == kind) & (table["phase"] == phase)]
            assert_allclose(own, [right] * times, atol=1e-6 if kind == "v" else 1)
    assert (readings.sigmas > 0).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_of_export(tmp_path, shape):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no readings are taken from the columns Bc$")
        readings = read(tmp_path, SHAPES[shape])
    assert_the_houses(readings, 2 if "register" in shape else 3)


def test_an_export_goes_through_the_estimator_with_its_notes(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text(
        export("time,meter,V,P (kW),PF", "{t.replace(second=int(m[1]))},{m},{v},{p},.97")
    )
    result = fw.estimate(street(), path, meters=METERS, align="15min", solver="newton")
    assert_allclose(result.loads["p_kw"], [4, -3, 2] * 3, atol=0.02)
    assert list(result.snapshots["time"]) == list(TIMES)
    for said in ("lagging", "v 0.2%", "aligned to steps of 15min"):
        assert said in " ".join(result.notes)
    apart = fw.estimate(street(), path, meters=METERS, solver="newton")
    assert '`align="15min"`' in " ".join(apart.notes)


def test_a_column_for_each_meter(tmp_path):
    columns = {
        f"{meter} {name}": [value] * 3
        for meter, (_, _, v, p, q) in HOUSES.items()
        for name, value in (("Voltage", v), ("Energy (kWh)", p / 4), ("Q (kvar)", q))
    }
    assert_the_houses(read(tmp_path, pd.DataFrame(columns, TIMES).to_csv(index_label="time")))


def test_green_button(tmp_path):
    text = "Name,A customer\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n"
    text += "Electric usage,2026-03-14,00:00,00:14,1.00,kWh,$0.12\n"
    text += "Electric usage,2026-03-14,02:00,02:59,3.00,kWh,$0.36\n"
    with pytest.warns(fw.FourwireWarning, match="columns TYPE"):
        readings = read(tmp_path, text, meters=METERS[:1])
    assert list(channel(readings, "p")) == [4000, 3000]
    assert list(readings.table["time"].dt.hour) == [0, 2]


def test_hours_that_count_from_one(tmp_path):
    rows = [f"M1;14/03/2026;{hour};{hour % 5},5;0,25" for hour in range(1, 25)]
    readings = read(tmp_path, "\n".join(["CUPS;Fecha;Hora;AE_kWh;AS_kWh", *rows]))
    assert list(channel(readings, "p")) == [1000 * (hour % 5) + 250 for hour in range(1, 25)]
    assert readings.table["time"].iloc[-1] == pd.Timestamp("2026-03-15")


ENERGIES = [k % 7 / 4 for k in range(48)]
HALF_HOURS = pd.date_range("2026-03-14", periods=48, freq="30min")
DAY = ",".join(map(str, ENERGIES))
QUARTERS = ",".join(["0.25"] * 48)


@pytest.mark.parametrize(
    "lines",
    [
        [
            "NMI,Date,Suffix,UOM," + ",".join(HALF_HOURS.strftime("%H:%M")),
            *(f"M1,2026-03-14,E1,kWh,{DAY}", f"M1,2026-03-14,B1,kWh,{QUARTERS}"),
        ],
        [
            "meter,day,direction,unit," + ",".join(f"hh_{k}" for k in range(48)),
            *(f"M1,2026-03-14,import,kWh,{DAY}", f"M1,2026-03-14,export,kWh,{QUARTERS}"),
        ],
        [
            *("100,NEM12,202603150000,A,B", "200,M1,E1B1,1,E1,N1,7,kWh,30,"),
            *(f"300,20260314,{DAY},A,,,20260315000000,", "200,M1,E1B1,2,B1,N1,7,kWh,30,"),
            *(f"300,20260314,{QUARTERS},V,,,20260315000000,", "400,1,48,A,,", "900"),
        ],
    ],
    ids=["clocks", "numbers", "NEM12"],
)
def test_a_row_for_each_day(tmp_path, lines):
    readings = read(tmp_path, "\n".join(lines))
    assert_allclose(channel(readings, "p"), 2000 * (np.array(ENERGIES) - 0.25))
    assert sorted(readings.table["time"]) == list(HALF_HOURS)


@pytest.mark.parametrize("voltage", [{"Voltage": 237.869}, {"32.7.0": 237.869}, {"V": 118.934}])
def test_a_split_phase_meter_gives_each_leg_half(tmp_path, voltage):
    (tmp_path / "home.dss").write_text(
        "New Circuit.us basekv=12.47\n"
        "New Transformer.t phases=1 windings=3 buses=[sourcebus.1.0 x.1.0 x.0.2] "
        "kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36\n"
        "New Line.drop phases=2 bus1=x.1.2 bus2=home.1.2 r1=0.02 x1=0.005 r0=0.04 x0=0.01\n"
        "New Load.home phases=2 bus1=home.1.2 kv=0.208 kw=6 pf=0.95\n"
        "Set voltagebases=[12.47 0.208]\nCalcvoltagebases\nSolve\n"
    )
    meter = pd.DataFrame({"load": ["home"], **voltage, "kW": 6, "PF": 0.95})
    result = fw.estimate(tmp_path / "home.dss", meter)
    assert_allclose(result.loads["v_volt"], [118.93, 118.93], atol=0.01)  # as OpenDSS has it
    assert (result.loads["p_sigma_kw"] > 1).all()
    assert result.residuals["pseudo"].sum() == 2


# As IEC 62056-6-1 has them, and the list of the Gurux DLMS library.
@pytest.mark.parametrize(
    ("code", "meaning"),
    {
        "1-0:1.8.0": "p total import cumulative",
        "1-0:2.8.2": "p total export cumulative 2",
        "1-1:4.29.0": "q total export interval",
        "1-0:7.8.0": "q total q3 cumulative",
        "1-0:9.7.0": "s total import instant",
        "1-0:13.7.0": "pf total instant",
        "1-0:36.7.0": "p L1 net instant",
        "1-0:42.7.0": "p L2 export instant",
        "1-0:51.7.0": "i L2 instant",
        "1-0:63.7.0": "q L3 import instant",
        "1-0:72.24.0": "v L3 average",
        "1-0:73.7.0": "pf L3 instant",
        "1-0:91.7.0": "i n instant",
        **dict.fromkeys(["1-0:15.8.0", "1-0:1.6.0", "1-0:32.7.5", "1-0:1.8.0*01", "7-0:3.8.0"], ""),
    }.items(),
)
def test_obis_codes(code, meaning):
    assert " ".join(filter(None, find_code(code)[0] or ())) == meaning
