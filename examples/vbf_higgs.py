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

# Few bins, as 10,000 events fill no more. The first coefficient, chbox, changes the rate alone and needs none.
model = tgc.BinnedModel([channel], bins=[1, 2, 4, 2, 2], bounds=dict.fromkeys(simulation.couplings, (-15, 15)))
result = tgc.fit(model, model.asimov())
print(*(result.interval(name, cl=0.95) for name in model.couplings), *result.warnings, sep="\n")

budget = tgc.information_budget([channel], histograms={name: {name: 10} for name in variables})
errors = budget.table()[["error", "profiled"]]
gains = errors.loc[list(variables)].groupby("coupling", sort=False).min() / errors.loc["observable"]
print("The best histogram's error over the learned observable's:", gains.round(2), sep="\n")
