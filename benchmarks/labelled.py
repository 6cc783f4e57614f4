"""Tables with published classes, exported from the packages that hold them."""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from sklearn import datasets

from mixzoo.data import load

_FROM_R = """
suppressMessages({library(mclust); library(MASS); library(cluster)})
save <- function(name, x, truth) {
  write.csv(data.frame(x, truth), file.path(commandArgs(TRUE)[1], name), row.names = FALSE)
}
for (name in c("banknote", "diabetes", "thyroid", "wdbc")) data(list = name, package = "mclust")
save("banknote", banknote[-1], banknote$Status)
save("crabs", crabs[4:8], paste0(crabs$sp, crabs$sex))
save("diabetes", diabetes[-1], diabetes$class)
save("iris", iris[-5], iris$Species)
save("ruspini", ruspini, rep(1:4, c(20, 23, 17, 15)))
save("thyroid", thyroid[-1], thyroid$Diagnosis)
save("wdbc3", wdbc[c("Texture_mean", "Area_extreme", "Smoothness_extreme")], wdbc$Diagnosis)
"""


def tables() -> dict[str, pd.DataFrame]:
    """By name. The classes are in the last column, ``truth``."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-", folder], input=_FROM_R, text=True, check=True)
        found = {path.name: pd.read_csv(path) for path in Path(folder).iterdir()}
    found["wine"] = datasets.load_wine(as_frame=True).frame.rename(columns={"target": "truth"})
    birds = load("penguins")
    measured = birds.filter(regex="_(mm|g)$")
    found["penguins"] = measured.assign(truth=birds["species"]).dropna()
    return dict(sorted(found.items()))
