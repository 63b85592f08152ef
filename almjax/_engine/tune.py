import types
D = dict(hyst=10., push=1e-2, mu0=1e-2, spush=1e-2, z0=0.1, zmax=1e10, drag=1e-5, keps=10., kmu=.2, thmu=1.5, skip=2., mucap=1e3,
 sdown=0.2, sup=1e20, zeach=0., ksig=1e10, limit=1., shdown=3., sh0=1e-4, shup=8., shup0=30., kacc=.4,
 flex=.1, flexa=1e-2, socc=.25, socmin=0.1, nsoc=4., socsize=1., gentle=10., reach=100.,
 settle=.1, improve=.5, near=1e-1, held=.1, heldv=.5, heldmin=1e-2, stag=.1, cut=.01, heldcut=1., jump=10., jumpy=1e2, sup_c=.1, short=.9, rise=3., top=1e-2, heldacc=0.,
 ceil=1e3, ls=1., lsmax=1e3, dshort=.3, dup=10., d0=1e-4, ddown=10., start=1., restarts=0., start2=1e-2, mu2=1., base=1e-14, grow=1., push2=.01, resume=1., landv=1e-3, softkeep=1e30, waitv=1e-4, wait=60., jam=0., jamup=10., jamk=1e-2, ogrow=1e30, patience=10., idle=1e-5, landd=1., landw=1e-8, bal=1e-3, cut2=1e-4, K=1e3, ymin=1e-8, heldy=1e30)
T = types.SimpleNamespace(**D, flex_on=False)
