"""What users meet when they type ``bh.``."""

import pytest

import betahat as bh


def test_only_public_names_are_offered():
    assert {name for name in dir(bh) if not name.startswith("_")} == {*bh.__all__, "compat"}


@pytest.mark.parametrize(
    ("name", "advice"), [("anova", r"fit\.anova\(\)"), ("plots", r"fit\.plot\(\)"), ("data", "")]
)
def test_a_private_module_is_not_mistaken_for_a_function(name, advice):
    with pytest.raises(bh.BetahatError, match=f"not a function.*{advice}"):
        getattr(bh, name)(None)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("summary", r"fit\.summary\(\)"), ("ols_mny", r"bh\.ols_many"), ("logit", "compat")],
)
def test_a_missing_name_gets_advice(name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(bh, name)


def test_saving_a_fit_under_a_tables_name_is_warned_of(houses, tmp_path):
    with pytest.warns(bh.BetahatWarning, match=r"summary\(\)\.save"):
        bh.ols("price ~ flr", houses).save(tmp_path / "report.docx")
