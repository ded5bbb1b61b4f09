"""Results as pandas frames, and the indexes of frames that are given."""

import copy
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchsmooth as ts
from tests.support import INF, NAN, WALK_MEAN, WALK_Y, close, curved, randn, tensor, walk
from torchsmooth._inputs.labels import check_order

WALK_STD = (tensor([5.0, 6.0, 8.0]) / 13).sqrt()
INDEXES = {
    "dates": pd.date_range("2020-01-01", periods=3, tz="Europe/Oslo", name="day"),
    "periods": pd.period_range("2020", periods=3, freq="Q"),
    "mixed": pd.Index(["b", 1, 2.5]),
    "duplicates": pd.Index([4, 4, 2]),
    "NaN": pd.Index([NAN, 1, 2]),
    "categories": pd.CategoricalIndex(["c", "a", "b"]),
    "levels": pd.MultiIndex.from_arrays([["a", "a", "b"], [NAN, 2, 1]], names=["item", "t"]),
}
indexes = pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)


def driven():
    return walk(dynamics=lambda x, u: x + u, process_noise=ts.LearnableCovariance(1.0))


@indexes
def test_a_frame_has_the_index_of_y(index):
    expected = pd.DataFrame({"mean_0": WALK_MEAN.numpy(), "std_0": WALK_STD.numpy()}, index)
    for y in (pd.Series(WALK_Y, index), pd.DataFrame({"y": WALK_Y}, index)):
        pd.testing.assert_frame_equal(ts.smooth(walk(), y).to_frame(), expected)
    both = ts.smooth(walk(), [y, y]).to_frame()
    assert both.index.nlevels == index.nlevels + 1 == len(set(both.index.names))
    pd.testing.assert_frame_equal(both.loc[1], expected, check_freq=False)


def test_copies_graphs_and_layers():
    y = pd.Series(WALK_Y, INDEXES["dates"])
    result = ts.Smoother(driven()).smooth(y, [0, 0, 0])
    y.index = y.index[::-1]
    expected = result.to_frame()
    assert expected.index.equals(INDEXES["dates"]) and result.std.requires_grad
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(twin.to_frame(), expected)
    expected.iloc[0] = 7.0
    close(result.mean, WALK_MEAN, 1e-6)
    del twin._labels  # as in an older pickle
    pd.testing.assert_index_equal(twin.to_frame().index, pd.RangeIndex(3), exact=True)


def test_batch_axes_padding_and_failures():
    y = randn(2, 2, 3, 2).float()
    y[1, 0, 1] = INF
    result = ts.smooth(curved(), y, lengths=[[3, 1], [2, 3]], on_failure="ignore")
    frame = result.to_frame(names=["a", "b"])
    assert list(frame) == ["mean_a", "mean_b", "std_a", "std_b"] and len(frame) == 9
    assert frame.index.names == ["item_0", "item_1", None] and (frame.dtypes == "float32").all()
    for place, row in frame.iterrows():
        expected = torch.cat([result.mean[place], result.std[place]])
        np.testing.assert_array_equal(row, expected * (NAN if place[:2] == (1, 0) else 1))
    assert ts.smooth(walk(), torch.zeros(0, 3, 1)).to_frame().shape == (0, 2)


def test_each_item_has_its_own_index():
    y = [pd.DataFrame({"y": WALK_Y}, [5, 6, 7]), pd.Series([[1], [2], [3]], [9, 8, 7]), [[1]] * 3]
    frame = ts.smooth(walk(), y, lengths=[2, 3, 1]).to_frame()
    assert frame.index.tolist() == [(0, 5), (0, 6), (1, 9), (1, 8), (1, 7), (2, 0)]


def test_series_in_a_list_are_rows():
    rows = [pd.Series([1.0, 2.0], ["a", "b"])] * 2
    assert ts.smooth(curved(), rows).to_frame().index.tolist() == [0, 1]


def test_errors_of_to_frame(monkeypatch):
    result = ts.smooth(curved(), randn(2, 2))
    for names in (["a"], ["a", "a"], "ab", 2):
        with pytest.raises((TypeError, ValueError), match="names: expected 2 different names"):
            result.to_frame(names=names)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="to_frame needs pandas"):
        ts.smooth(walk(), WALK_Y).to_frame()


@indexes
def test_inputs_in_another_order_are_refused(index):
    y, inputs = pd.DataFrame({"y": WALK_Y}, index), pd.DataFrame({"u": [0, 1, 2]}, index)
    mixed = inputs.iloc[[0, 2, 1]]
    for call in (ts.smooth, ts.kalman_filter, ts.fit, lambda model, *x: ts.Smoother(model)(*x)):
        with pytest.raises(ValueError, match=r"inputs: expected its rows in the order.*row 1 is"):
            call(driven(), y["y"], mixed["u"])
    for data in (([y, y], [inputs, mixed]), ([y.iloc[[0, 2, 1]], y], mixed)):
        with pytest.raises(ValueError, match=r"inputs: .*row 1 of item 1 .*inputs.to_numpy"):
            ts.smooth(driven(), *data)
    with pytest.raises(ValueError, match="init: expected its rows in the order"):
        ts.smooth(walk(), y, init=mixed)
    if index.is_unique:  # the remedy
        close(*(ts.smooth(driven(), y, u).mean for u in (mixed.reindex(y.index), [0, 1, 2])))


def test_all_other_indexes_are_paired_by_position():
    others = [pd.Index([0, 1, 2]), pd.Index([1, 2, 3]), pd.Index([2, 2, 4])]
    every = [*INDEXES.values(), *others, INDEXES["dates"].tz_localize(None)]
    model, expected = driven(), ts.smooth(driven(), WALK_Y, [0, 1, 2]).mean
    for ours in every:
        y = pd.Series(WALK_Y, ours)
        for theirs in every:
            check_order(y, pd.Series([0, 1, 2], theirs), None)
    close(ts.smooth(model, y, pd.Series([0, 1, 2], others[1])).mean, expected)
    close(ts.smooth(model, y, pd.Series([0], y.index[2:])).mean, WALK_MEAN, 1e-6)


def test_frames_whose_columns_differ_in_order_are_refused():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0, 0], 1.0)
    with pytest.raises(ValueError, match=r"y: expected .* got \['a', 'b'\] and then \['b', 'a'\]"):
        ts.smooth(model, [frame, frame[["b", "a"]]])
    assert ts.smooth(model, [frame, frame.set_axis(["c", "a"], axis=1)]).converged.all()
