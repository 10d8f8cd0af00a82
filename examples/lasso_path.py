"""The order in which ten measurements enter a lasso of diabetes progression, in lasso_path.png.

Needs matplotlib, and scikit-learn for the data.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from adaagm_fast import Objective

data = load_diabetes(scaled=False)
# An l1 in proportion to each column's spread gives the lasso of standardised columns.
spreads = data.data.std(axis=0)
objective = Objective(data.data, data.target, "least_squares", l1=spreads, fit_intercept=True)
results = objective.path(l1_values=100)

strengths = [result.l1[0] / spreads[0] for result in results]
effects = np.array([result.x * spreads for result in results])
order = np.argsort((effects != 0).argmax(axis=0))
print("They enter in the order", ", ".join(data.feature_names[j] for j in order))

figure, axes = plt.subplots(layout="constrained")
axes.semilogx(strengths, effects, label=data.feature_names)
axes.set(xlabel="l1 for each standard deviation", ylabel="effect of one standard deviation")
axes.invert_xaxis()
axes.legend(ncols=2)
figure.savefig("lasso_path.png")
print("Wrote lasso_path.png")
