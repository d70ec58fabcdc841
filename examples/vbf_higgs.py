"""Expected intervals on five Wilson coefficients, from Higgs production by vector-boson fusion.

Usage: python vbf_higgs.py smeftsim_vbf_higgs.lhe.gz
Parton level, with no background or systematics, for H → γγ in 140 fb⁻¹.
"""

import sys

import tgc_models as tgc

variables = {"pt_h": "pt(higgs1)", "pt_j1": "pt(jet1)", "pt_j2": "pt(jet2)", "m_jj": "mass(jet1 + jet2)"}
variables |= {"deta_jj": "abs(delta_eta(jet1, jet2))", "dphi_jj": "abs(delta_phi(jet1, jet2))"}
simulation = tgc.read_simulation(sys.argv[1], derived=variables, keep=[])
observable = tgc.LearnedObservable.train(simulation, features=list(variables), seed=1)
channel = tgc.Channel("vbf", simulation, observable, luminosity=140_000 * 0.00227)

errors = tgc.information_budget([channel], histograms={name: {name: 10} for name in variables}).table()["error"]
for name in simulation.couplings:
    model = tgc.BinnedModel([channel], [name])
    best = errors[:, name][list(variables)].idxmin()
    gain = errors[best, name] / errors["observable", name]
    print(f"{tgc.fit(model, model.asimov()).interval(name, cl=0.95)}; gain over {best}: {gain:.2f}")

model = tgc.BinnedModel([channel])
print(tgc.fit(model, model.asimov()))  # all five at once; its warnings name those that are barely constrained
