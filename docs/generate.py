"""Write the parts of the docs that come from the code: support table, reference and picture."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mixzoo import models
from mixzoo.data import load
from mixzoo.diagnostics import plot_clusters
from mixzoo.inference import fit, methods
from mixzoo.inference.fitted import TextFit
from mixzoo.inference.registry import BUILT_IN

FOLDER = Path(__file__).parent
BEGIN = "<!-- make docs writes from here -->"
END = "<!-- to here -->"
NOT_CONJUGATE = """\
The families below are not conjugate either. Under an infinite prior they lose `em`, `map`,
`hard-em` and `partially-collapsed-gibbs`."""
PRIOR = "draw_weights draw_partitions log_partition_prob"
ESTIMATOR = "fit transform score score_samples"
MEMBERS = {
    "Corpus": "from_texts pruned split shape lengths",
    "Stream": "of_table of_corpus",
    "Mixture": "__call__ with_defaults",
    "HDP": "__call__",
    "LDA": "__call__",
    "Family": "sites log_likelihood simulate statistics condition draw mode mean estimate "
    "expected_log_likelihood log_predictive log_marginal",
    "DirichletProcess": PRIOR,
    "Fit": "model warnings component_names labels describe_clusters outliers predict "
    "predict_proba log_prob impute sample to_idata resume update save load",
    "A fit to documents": "vocabulary stability top_words describe_topics typical_documents "
    "coherence perplexity to_pyldavis",
    "MixtureEstimator": f"{ESTIMATOR} predict predict_proba fit_predict",
    "LDAEstimator": ESTIMATOR,
}


def signature(name: str, thing: Any) -> str:
    """Without annotations, which differ between versions of Python."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Warning)):
        return name
    whole = inspect.signature(thing)
    kept = [one for one in whole.parameters.values() if one.name != "self"]
    if name == "Fit":  # made by `fit` and `Fit.load`
        return name
    bare = [one.replace(annotation=one.empty) for one in kept]
    return f"{name}{inspect.Signature(bare)}"


def entries(folder: str) -> Iterator[tuple[str, Any]]:
    """Each public name or member with its signature, and the thing itself."""
    module = importlib.import_module(f"mixzoo.{folder}")
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        yield signature(name, thing), thing
        owners = [(name, thing)] + [("A fit to documents", TextFit)] * (name == "Fit")
        for key, owner in owners:
            for member in MEMBERS.get(key, "").split():
                found = getattr(owner, member)
                yield signature(f"{name}.{member}", found), found


def reference() -> str:
    parts = []
    for folder in ("data", "models", "inference", "diagnostics"):
        parts.append(f"## mixzoo.{folder}\n")
        for line, thing in entries(folder):
            gist = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
            parts.append(f"- `{line}`  \n  {gist.replace('``', '`')}".rstrip())
        parts.append("")
    return "\n".join(parts).rstrip()


def support() -> str:
    conjugate = models.Gaussian()
    semi = models.SemiConjugateGaussian()
    columns = {
        "Finite": models.GaussianMixture(2),
        "Dirichlet or Pitman-Yor process": models.DPMixture(conjugate),
        "`StickBreaking`": models.Mixture(conjugate, models.StickBreaking(1.0, 1.0)),
        "Semi-conjugate, finite": models.Mixture(semi, models.DirichletWeights(2)),
        "Semi-conjugate, infinite": models.DPMixture(semi),
        "LDA": models.LDA(2),
        "HDP": models.HDP(),
    }
    rows = [["Method", *columns], ["---"] * (len(columns) + 1)]
    rows += [
        [f"`{name}`", *("yes" * (name in methods(model)) for model in columns.values())]
        for name in BUILT_IN
    ]
    return "\n\n".join([markdown(rows), NOT_CONJUGATE, markdown(other_families())])


def other_families() -> list[list[str]]:
    families = {
        "`StudentT`": models.StudentT(),
        "`NegativeBinomial`": models.NegativeBinomial(),
        "`PoissonRegression`": models.PoissonRegression("y"),
        "`LogisticRegression`": models.LogisticRegression("y"),
        "`LinearRegression` with `shared`": models.LinearRegression("y", shared=["x"]),
        "A shape without a prior": models.Gaussian("VEV"),
    }
    rows = [["Family", "Methods for a finite mixture"], ["---"] * 2]
    for name, family in families.items():
        found = methods(models.Mixture(family, models.DirichletWeights(2)))
        rows.append([name, ", ".join(f"`{one}`" for one in found)])
    return rows


def markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    found = {}
    for name, text in {"methods.md": support(), "reference.md": reference()}.items():
        before, _, after = re.split(f"{BEGIN}|{END}", (FOLDER / name).read_text("utf-8"))
        found[FOLDER / name] = f"{before}{BEGIN}\n\n{text}\n\n{END}{after}"
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
    result = fit(models.GaussianMixture(2), load("faithful"))
    plot_clusters(result).savefig(FOLDER / "faithful.png", dpi=70)
