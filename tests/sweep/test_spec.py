import pytest

from capabeam.sweep.spec import load_spec


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"drop": 3}, "Did you mean 'drops'"),
        ({"drops": 0}, "drops"),
        ({"seed": 1.5}, "seed"),
        ({"users": 3}, r"belongs under \[scenario\]"),
        ({"methods": ["spad"]}, "Did you mean 'spda'"),
        ({"methods": []}, "empty"),
        ({"precoders": ["zf", "zf"]}, "twice"),
        ({"scenario": 3}, "must be a table"),
        ({"scenario": {"seed": 3}}, "unknown scenario key 'seed'"),
        ({"scenario": {"preset": "papr"}}, "Did you mean 'paper'"),
        ({"vary": {"curent_budget": [1]}}, "Did you mean 'current_budget'"),
        ({"vary": {"users": 3}}, "must be a list"),
        ({"vary": {"current_budget": [1, -1]}}, "current_budget"),
        ({"vary": {"current_budget": ["1 mA^2"]}}, "ambiguous"),
        ({"vary": {"users": [2, 3]}, "scenario": {"weights": [1, 2]}}, "weights"),
        ({"vary": {"users": [2]}, "scenario": {"users": 2}}, "both fixed"),
        ({"vary": {"bs_size": range(1, 999), "user_size": range(1, 999)}}, "limit is 10000"),
        ({"solver": {"efort": 1}}, "Did you mean 'effort'"),
        ({"solver": {"accuracy": 5}}, "accuracy"),
        ({"solver": {"spacing": 0.1}}, "no effect"),
        ({"solver": {"effort": 2}, "precoders": ["zf"]}, "no effect"),
    ],
)
def test_a_bad_specification_is_refused_by_name(table, message):
    with pytest.raises(ValueError, match=message):
        load_spec({"drops": 2} | table)


def test_spelling_makes_no_difference():
    one = load_spec(
        {"drops": 2, "scenario": {"preset": "paper"}, "vary": {"frequency": ["28 GHz"]}}
    )
    other = load_spec(
        {"drops": 5, "methods": "functional", "vary": {"frequency": [28_000_000_000]}}
    )
    assert one.differences(other) == []
