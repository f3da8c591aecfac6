"""The counts behind the GPU estimates, on a program whose counts are known."""

import pytest

from benchmarks.gpu import card, census

PROGRAM = """
%product (a: f64[64,32], b: f64[32,16]) -> f64[64,16] {
  %a = f64[64,32]{1,0} parameter(0)
  %b = f64[32,16]{1,0} parameter(1)
  ROOT %dot = f64[64,16]{1,0} dot(%a, %b), lhs_contracting_dims={1}, rhs_contracting_dims={0}
}

%row (a: f64[64,32]) -> f64[1,32] {
  %a = f64[64,32]{1,0} parameter(0)
  ROOT %slice = f64[1,32]{1,0} slice(%a), slice={[0:1], [0:32]}
}

%body (state: (f64[64,32], f64[32,16])) -> f64[64,16] {
  %state = (f64[64,32]{1,0}, f64[32,16]{1,0}) parameter(0)
  %a = f64[64,32]{1,0} get-tuple-element(%state), index=0
  %b = f64[32,16]{1,0} get-tuple-element(%state), index=1
  ROOT %fusion = f64[64,16]{1,0} fusion(%a, %b), kind=kCustom, calls=%product
}

%test (state: pred[]) -> pred[] {
  ROOT %state = pred[] parameter(0)
}

ENTRY %main (a: f64[64,32], image: f32[2,3,8,8], kernel: f32[5,3,3,3]) -> f64[1,32] {
  %a = f64[64,32]{1,0} parameter(0)
  %image = f32[2,3,8,8]{3,2,1,0} parameter(1)
  %kernel = f32[5,3,3,3]{3,2,1,0} parameter(2)
  %conv = (f32[2,5,6,6]{3,2,1,0}, u8[0]{0}) custom-call(%image, %kernel), CONVOLUTION
  %counted = f64[64,32]{1,0} while(%a), condition=%test, body=%body, COUNTED
  %open = f64[64,32]{1,0} while(%a), condition=%test, body=%body, OPEN
  ROOT %first = f64[1,32]{1,0} fusion(%a), kind=kLoop, calls=%row
}
"""
ATTRIBUTES = dict(
    CONVOLUTION='dim_labels=bf01_oi01->bf01, custom_call_target="__cudnn$convForward"',
    COUNTED='backend_config={"known_trip_count":{"n":"3"}}',
    OPEN='metadata={op_name="jit(f)/iteration/while"}',
)


@pytest.fixture
def counted():
    text = PROGRAM
    for name, attributes in ATTRIBUTES.items():
        text = text.replace(name, attributes)
    return census.Census(text)


@pytest.mark.parametrize("turns", [1, 7])
def test_launches_flops_and_bytes_are_those_counted_by_formula(counted, turns):
    total, products = counted.total(lambda loop: turns), 3 + turns
    assert total["launches"] == products + 2
    assert total["float64"] == products * 2 * 64 * 32 * 16
    assert total["tf32"] == 2 * (2 * 5 * 6 * 6) * (3 * 3 * 3)
    convolution = 4 * (2 * 3 * 8 * 8 + 5 * 3 * 3 * 3 + 2 * 5 * 6 * 6)
    assert total["bytes"] == 8 * (products * (64 * 32 + 32 * 16 + 64 * 16) + 2 * 32) + convolution
    traffic = total["bytes"] / card.BANDWIDTH / census.SHARE_OF_PEAK
    waiting = total["launches"] * census.LAUNCH + turns * census.HOST_WAIT
    assert total["seconds"] == pytest.approx(traffic + waiting)


def test_only_loops_of_unknown_length_are_listed(counted):
    assert [(loop.scope, loop.turn["launches"]) for loop in counted.loops()] == [("iteration", 1)]
