"""Score a decoder by cross-validation, and choose its band, with scikit-learn's own tools.

The trials are simulated. For your own, pass `mne.Epochs`, or an array (trials, channels, times) of
unfiltered signals.
"""

from simulation import CHANNELS, SFREQ, TMIN, simulated_trials
from sklearn.model_selection import GridSearchCV, cross_val_score

from bcinet import BCINetClassifier

X, y = simulated_trials()
classifier = BCINetClassifier(sfreq=SFREQ, tmin=TMIN, ch_names=CHANNELS, features="csp", head="lda")

# Everything that is learnt, the spatial filters included, is fitted anew within each fold.
scores = cross_val_score(classifier, X, y, cv=4)
print(f"Accuracy on simulated trials: {scores.mean():.0%}")

# The winner's own score is optimistic, so it is scored again on trials that took no part.
search = GridSearchCV(classifier, {"band": ["8-14", "20-30"]}, cv=3).fit(X, y)
accuracy = search.score(*simulated_trials(seed=1))
print(f"The best band is {search.best_params_['band']} Hz, with {accuracy:.0%} on new trials.")
