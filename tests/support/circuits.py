"""Small hand-written OpenDSS circuits, each with something that published feeders contain."""

import fourwire as fw

MV = """
new circuit.mv basekv=12.47 pu=1.02 angle=20 bus1=src mvasc3=200 mvasc1=180
new linecode.oh nphases=3 units=km rmatrix=[.3|.1 .31|.09 .1 .3] xmatrix=[.7|.3 .68|.26 .28 .7]
~ cmatrix=[10|-2 11|-1 -2 10]
new line.head bus1=src bus2=m1 linecode=oh length=1.5
new line.l2 bus1=m1 bus2=m2 linecode=oh length=800 units=m
new load.big bus1=m2 kv=12.47 kw=900 kvar=300
new load.one bus1=m1.2 phases=1 kv=7.2 kw=300 pf=0.9
"""
LV = """
set defaultbasefrequency=50
new circuit.lv basekv=11 bus1=src mvasc3=100 mvasc1=100
new transformer.t buses=[src l0.1.2.3.4] conns=[delta wye] kvs=[11 .42] kvas=[250 250] xhl=4
~ %imag=0.5 %noloadloss=0.2 leadlag=euro
new reactor.earth phases=1 bus1=l0.4 bus2=l0.0 r=2 x=0
new linecode.cable nphases=4 units=km
~ rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .5] xmatrix=[.78|.7 .78|.68 .7 .78|.7 .68 .7 .8]
~ cmatrix=[300|-50 300|-50 -50 300|-50 -50 -50 300]
new line.l1 bus1=l0.1.2.3.4 bus2=l1.1.2.3.4 linecode=cable length=120 units=m
new line.l2 bus1=l1.1.2.3.4 bus2=l2.1.2.3.4 linecode=cable length=90 units=m
new load.h1 bus1=l1.1.4 phases=1 kv=.23 kw=9 pf=.95 vmaxpu=1.2
new load.h2 bus1=l2.2.4 phases=1 kv=.23 kw=5 pf=.9 vmaxpu=1.2
new load.h3 bus1=l2.3.4 phases=1 kv=.23 kw=2 pf=-.97 vmaxpu=1.2
"""
EARTHED_TWICE = """
new circuit.x bus1=MV basekv=11 angle=17
new linecode.c nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.25|.05 .25|.05 .05 .25|.05 .05 .05 .4] xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .75]
new transformer.TX buses=[MV LV.1.2.3.4] conns=[delta wye] kvs=[11 .416] kvas=[400 400] xhl=4
new reactor.E1 phases=1 bus1=LV.4 bus2=LV.0 r=.5 x=0
new line.Main bus1=LV.1.2.3.4 bus2=N1.1.2.3.4 linecode=c length=.3
new line.Spur bus1=N1.1.2.3.4 bus2=House7.1.2.3.4 linecode=c length=.1
new reactor.E2 phases=1 bus1=House7.4 bus2=House7.0 r=1 x=0
new load.A bus1=House7.1.4 phases=1 kv=.24 kw=12 kvar=1
new load.All bus1=House7.1.2.3.4 kv=.416 kw=12 kvar=4
"""

SOLVE = "set voltagebases=[115 69 12.47 11 4.16 .48 .4 .208]\ncalcv\nsolve\n"

_ADDITIONS = {
    "four_wire": LV,
    "centimetre_lines": LV
    + """
new line.tiny bus1=l2.1.2.3.4 bus2=l3.1.2.3.4 linecode=cable length=2 units=cm
new line.switch bus1=l3.1.2.3.4 bus2=l4.1.2.3.4 phases=4 switch=y
new reactor.solid phases=1 bus1=l4.4 bus2=l4.0 r=0 x=1e-10
new load.far bus1=l4.1.2.3.4 kv=.4 kw=12 pf=.9
""",
    "loop": LV
    + """
new line.back bus1=l2.1.2.3.4 bus2=l0.1.2.3.4 linecode=cable length=300 units=m
new line.twin bus1=l0.1.2.3.4 bus2=l1.1.2.3.4 linecode=cable length=150 units=m
""",
    "geometry": MV
    + """
new wiredata.w gmrac=.0244 diam=.721 rac=.306 runits=mi radunits=in gmrunits=ft
new linegeometry.g nconds=4 nphases=3 reduce=no
~ cond=1 wire=w x=-4 h=28 units=ft cond=2 wire=w x=-1.5 h=28 units=ft
~ cond=3 wire=w x=3 h=28 units=ft cond=4 wire=w x=0 h=24 units=ft
new line.geo bus1=m2.1.2.3.0 bus2=m3.1.2.3.10 geometry=g length=2 units=mi
new reactor.pole phases=1 bus1=m3.10 r=25 x=0
new load.ten bus1=m3.1.10 phases=1 kv=7.2 kw=200 pf=.9
new capacitor.c bus1=m3 bus2=m3.10.10.10 kv=12.47 kvar=300
""",
    "centre_tap": MV
    + """
new xfmrcode.ct phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] %imag=.5 %rs=[.6 1.2 1.2]
~ %noloadloss=.2 xhl=2.04 xht=2.04 xlt=1.36
new transformer.ct xfmrcode=ct buses=[m2.3 x.1.0 x.0.2]
new linecode.tpx nphases=2 units=kft rmatrix=[.41|.12 .41] xmatrix=[.17|.13 .17] cmatrix=[3|-2.4 3]
new line.drop bus1=x.1.2 bus2=sx.1.2 phases=2 linecode=tpx length=50 units=ft
new load.both phases=2 bus1=sx.1.2 kv=.208 kw=8 pf=.97 vminpu=.88
new load.half phases=1 bus1=sx.2 kv=.12 kw=2 pf=.97
new load.range phases=1 bus1=sx.1.2 conn=delta kv=.24 kw=3 pf=1
""",
    "regulators": MV
    + "".join(
        f"""
new transformer.r{k} phases=1 buses=[m2.{k} r.{k}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=.01
~ %loadloss=.00001 ppm=0
new regcontrol.r{k} transformer=r{k} winding=2 vreg={122 + k} band=1 ptratio=60
"""
        for k in (1, 2, 3)
    )
    + """
new line.l3 bus1=r bus2=m3 linecode=oh length=2
new load.end bus1=m3 kv=12.47 kw=600 kvar=400 conn=delta
new capacitor.c bus1=m3 kv=12.47 kvar=[150 150] numsteps=2
new capcontrol.c capacitor=c element=line.l3 type=voltage ptratio=60 on=100 off=110
""",
    "open_delta_regulator": MV
    + """
new transformer.sub buses=[m2 d0] conns=[delta delta] kvs=[12.47 4.16] kvas=[2500 2500] xhl=8
new transformer.ra phases=1 buses=[d0.1.2 d1.1.2] conns=[delta delta] kvs=[4.16 4.16]
~ kvas=[2000 2000] xhl=1 taps=[1 1.04]
new transformer.rc like=ra buses=[d0.3.2 d1.3.2] taps=[1 1.02]
new line.jumper phases=1 bus1=d0.2 bus2=d1.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0
new line.d bus1=d1 bus2=d2 linecode=oh length=.4
new load.ab bus1=d2.1.2 phases=1 conn=delta kv=4.16 kw=140 kvar=70
new load.ca bus1=d2.3.1 phases=1 conn=delta kv=4.16 kw=85 kvar=40 model=4
""",
    "open_wye_open_delta": MV
    + """
new transformer.a phases=1 buses=[m2.1 o.1.2] kvs=[7.2 4.16] kvas=[500 500] xhl=6
new transformer.b phases=1 buses=[m2.2 o.2.3] kvs=[7.2 4.16] kvas=[500 500] xhl=6
new line.o bus1=o bus2=o2 linecode=oh length=.5
new load.o bus1=o2 conn=delta kv=4.16 kw=300 pf=.9 vminpu=.7
new transformer.v phases=2 buses=[m2.1.2.0 v] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900]
new line.v bus1=v bus2=v2 linecode=oh length=.5
new load.v bus1=v2 phases=2 conn=delta kv=4.16 kw=100 pf=.9
""",
    "winding_connections": MV
    + """
new transformer.yd buses=[m2.1.2.3.4 a] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900] xhl=5
new line.a bus1=a bus2=a2 linecode=oh length=.5
new load.a bus1=a2 conn=delta kv=4.16 kw=300 pf=.9
new transformer.up buses=[b m1] conns=[wye delta] kvs=[.48 12.47] kvas=[500 500] taps=[1.02 .98]
new load.b bus1=b.1 phases=1 kv=.277 kw=50 pf=.9
new transformer.three windings=3 buses=[m1 c.1.2.3.4 t] conns=[wye wye delta] kvs=[12.47 .48 4.16]
~ kvas=[900 600 300] xhl=6 xht=9 xlt=4 wdg=2 rneut=.5 xneut=.2
new load.c bus1=c.1 phases=1 kv=.277 kw=4 pf=.9
new transformer.solid buses=[m1 e.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] wdg=2 rneut=0
new load.e bus1=e.2 phases=1 kv=.277 kw=40 pf=.9
""",
    "autotransformer": MV
    + """
new autotrans.a phases=3 windings=3 xhx=7 xht=24 xxt=28 %imag=.3
~ wdg=1 bus=m2 conn=s kv=12.47 kva=3000 tap=1.01
~ wdg=2 bus=a conn=w kv=4.16 kva=3000 wdg=3 bus=t conn=d kv=.48 kva=700
new load.a bus1=a.1 phases=1 kv=2.4 kw=300 pf=.9
new autotrans.b phases=1 buses=[m1.3 b.3] kvs=[7.2 2.4] kvas=[500 500] xhx=3
new load.b bus1=b.3 phases=1 kv=2.4 kw=100 pf=.9
""",
    "shunts_and_series": MV
    + """
new capacitor.delta bus1=m2 conn=delta kv=12.47 kvar=300
new capacitor.filter bus1=m1 kv=12.47 kvar=200 xl=20 r=1
new capacitor.off bus1=m1 kv=12.47 kvar=200 states=[0]
new capacitor.series bus1=m2 bus2=m3 cuf=2000
new reactor.series bus1=m3 bus2=m4 z1=[.1 1] z0=[.3 2]
new reactor.shunt bus1=m4 kv=12.47 kvar=100
new reactor.delta bus1=m4 conn=delta kv=12.47 kvar=50
new fault.leak bus1=m4.1 phases=1 r=2000
new fault.between bus1=m4.2 bus2=m4.3 phases=1 r=5000
new load.end bus1=m4 kv=12.47 kw=300 pf=.9
""",
    "open_conductors": MV
    + """
new line.tie bus1=m1 bus2=m2 linecode=oh length=20
open line.tie 2
new line.broken bus1=m1 bus2=m2 linecode=oh length=2
open line.broken 1 2
new line.spare bus1=m1 bus2=m2 linecode=oh length=2 enabled=no
new line.sw bus1=src bus2=m2 switch=y
new swtcontrol.sw switchedobj=line.sw switchedterm=1 normal=open state=open action=open
new transformer.idle buses=[m2 idle] conns=[delta wye] kvs=[12.47 .48] %imag=2 %noloadloss=1
open transformer.idle 2
new transformer.fused buses=[m2 f] conns=[delta wye] kvs=[12.47 .48]
new transformer.whole like=fused buses=[m1 f]
open transformer.fused 1 3
new load.f bus1=f kv=.48 kw=300 pf=.9
new capacitor.c bus1=m2 kv=12.47 kvar=300
open capacitor.c 1 1
new load.off bus1=m2 kv=12.47 kw=500
disable load.off
""",
    "load_models": MV
    + "set loadmult=0.8\n"
    + "".join(
        f"new load.m{model}_{k} bus1=m2.{k + 1} phases=1 kv={kv} kw=90 kvar=40 model={model}"
        " cvrwatts=.7 cvrvars=2.5 zipv=[.3 .3 .4 .5 .2 .3 .4]\n"
        for model in range(1, 9)
        for k, kv in enumerate((7.2, 8.3, 6.4))
    )
    + """
new load.fixed bus1=m1 kv=12.47 kw=100 status=fixed
new load.exempt bus1=m1 kv=12.47 kw=100 status=exempt
new load.allocated bus1=m1 kv=12.47 xfkva=200 allocationfactor=.6 pf=.9
new load.billed bus1=m1 kv=12.47 kwh=20000 pf=.9
new load.wrong_kv bus1=m1.1 phases=1 kv=20 kw=100
""",
    "floating_star": MV + "new load.star bus1=m2.1.2.3.4 kv=12.47 kw=300 pf=.9 model=2\n",
    "load_neutral": LV + "new load.own bus1=l2.1.2.3.4 kv=.4 kw=9 pf=.9 rneut=10 xneut=1\n",
    "generation": MV
    + """
set genmult=0.9
new generator.g bus1=m2 kv=12.47 kw=400 pf=.95
new generator.z bus1=m2.1.2 phases=1 conn=delta kv=12 kw=100 pf=-.95 model=2
new generator.high bus1=m2.3 phases=1 kv=6 kw=100 pf=1
new generator.limited bus1=m1 kv=12.47 kw=100 pf=1 model=7
new xycurve.eff npts=2 xarray=[0 1] yarray=[.9 .97]
new pvsystem.pv bus1=m1 kv=12.47 kva=300 pmpp=280 irradiance=.8 effcurve=eff pf=.98
new pvsystem.delta bus1=m1 kv=12.47 conn=delta kva=100 pmpp=150 kvar=20
new storage.out bus1=m2 kv=12.47 kwrated=100 kwhrated=400 state=discharging %discharge=60 pf=.9
new storage.in bus1=m2.1 phases=1 kv=7.2 kwrated=50 kwhrated=400 %stored=30 state=charging
new storage.idle bus1=m1 kv=12.47 kwrated=500 kwhrated=400
new isource.i bus1=m2 amps=5 angle=10
""",
    "inverter_control": MV
    + """
new pvsystem.pv bus1=m2 kv=12.47 kva=1500 pmpp=1200
new xycurve.vv npts=4 xarray=[.5 .95 1.0 1.5] yarray=[1 1 -.3 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=.3
set maxcontroliter=200
new generator.pv bus1=m1 kv=12.47 kw=300 model=3 vpu=1.01 maxkvar=200 minkvar=-200
""",
    "two_sources": MV
    + """
new vsource.other bus1=far basekv=12.47 pu=1.01 angle=19 mvasc3=80 mvasc1=60
new line.far bus1=far bus2=m2 linecode=oh length=3
new vsource.island bus1=i0.1 phases=1 basekv=.24 angle=-40 r1=.01 x1=.02 r0=.01 x0=.02
new line.i bus1=i0.1 bus2=i1.1 phases=1 r1=.1 x1=.05
new load.i bus1=i1.1 phases=1 kv=.24 kw=3
""",
    "source_on_neutral": """
new circuit.n basekv=.4 bus1=l0.1.2.3 bus2=l0.4.4.4 sequence=negative z1=[.01 .03] z0=[.02 .05]
new reactor.earth phases=1 bus1=l0.4 r=3 x=0
"""
    + LV[LV.index("new linecode") :],
}
CIRCUITS = {name: text + SOLVE for name, text in _ADDITIONS.items()}


def write_circuit(folder, text, name="master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def read_script(folder, text):
    return fw.read_network(write_circuit(folder, text))
