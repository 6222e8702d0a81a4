import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from epinet import EpinetError
from epinet.models.base import Signature
from epinet.models.convolution import ConvolutionStage
from epinet.models.examples import Examples
from epinet.models.gradient import Batches
from epinet.models.notation import Architecture, Stage
from epinet.models.registry import build_model
from epinet.training.config import compose_config


def model(name, window=4097, channels=1, classes="abc", sfreq=173.61, **signature):
    names = tuple(f"ch{n}" for n in range(channels))
    return build_model(
        compose_config([f"model={name}"])["model"],
        Signature(tuple(classes), "a", (), names, sfreq, window, **signature),
    )


@pytest.mark.parametrize(
    ("name", "window", "count"),
    [
        ("cnn11", 4097, 123_795), ("cnn11_b", 4097, 281_347), ("cnn11_c", 4097, 203_427), ("cnn11_d", 4097, 312_003),
        ("acharya", 4097, 96_190), ("abiyev", 4097, 401_731), ("cnn11", 2663, 97_683), ("cnn11", 2867, 100_755),
        ("cnn11", 3072, 105_363), ("cnn11", 3277, 108_435),
    ],
)  # fmt: skip
def test_parameter_counts_are_the_papers(name, window, count):
    assert model(name, window).trained_parameters() == count


@pytest.mark.parametrize(("window", "channels", "classes"), [(100, 1, 2), (4097, 1, 5), (256, 19, 30), (512, 200, 10)])
def test_our_own_model_stays_within_150_000_parameters(window, channels, classes):
    own = model("epinet", window, channels, map(str, range(classes)), sfreq=100).eval()
    assert own.trained_parameters() <= 150_000
    assert own.features(torch.zeros(2, channels, window)).isfinite().all()


def test_the_notation_is_read_as_the_paper_prints_it():
    printed = Architecture.parse("(32 2) _4_ (64_4) _4_ (96_6) _4_ (128 _8) _4 F_32_64")
    assert str(printed) == "(32_2)_4_(64_4)_4_(96_6)_4_(128_8)_4_F_32_64"
    for text in ("", "(16_3)_3", "(0_3)_3_F", "F_16", "(16_3)_3_3_F"):
        with pytest.raises(EpinetError, match="cannot be read"):
            Architecture.parse(text)


@pytest.mark.parametrize("name", ["cnn11", "acharya", "abiyev"])
def test_the_shortest_window_works_and_one_less_is_refused(name):
    shortest = model(name).architecture.shortest_window()
    assert model(name, shortest, channels=3, classes="abcd")(torch.randn(2, 3, shortest)).shape == (2, 4)
    with pytest.raises(EpinetError, match=f"at least {shortest}"):
        model(name, shortest - 1)


@given(
    st.integers(1, 3),
    st.integers(9, 40),
    st.integers(1, 4),
    st.integers(1, 7),
    st.sampled_from([None, 1, 2, 3, 4]),
    st.sampled_from([0.0, 0.01]),
    st.booleans(),
)
def test_the_fast_path_gives_the_outputs_and_gradients_of_the_plain_layers(
    batch, length, channels, kernel, stride, slope, ties
):
    torch.manual_seed(length)
    stage = ConvolutionStage(channels, Stage(5, kernel, stride), slope).double()
    torch.nn.init.normal_(stage.bias)
    x = (torch.zeros if ties else torch.randn)(batch, length, channels, dtype=torch.float64, requires_grad=True)
    fast, plain = stage(x), stage.plain(x)
    upstream, inputs = torch.randn_like(plain), [x, stage.weight, stage.bias]
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(
        torch.autograd.grad(fast, inputs, upstream), torch.autograd.grad(plain, inputs, upstream)
    )
    with torch.no_grad():
        torch.testing.assert_close(stage(x), plain)


def test_rare_classes_are_drawn_as_often_as_common_ones():
    targets = np.repeat([0, 1], [1960, 40])
    examples = Examples(np.zeros((2000, 1)), np.arange(2000), targets, np.arange(2000), 0)
    shares = [
        torch.cat([drawn for _, drawn in Batches(examples, 64, balance)]).float().mean() for balance in (False, True)
    ]
    assert shares == [pytest.approx(0.02), pytest.approx(0.5, abs=0.04)]
