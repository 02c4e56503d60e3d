"""The interpreter itself, on PTX that is written by hand."""

from fractions import Fraction

import numpy as np
import pytest

from tests.compiler.cuda.ptx import Fault, launch

THREADS = np.arange(32)

# %rd1 and %rd2 point to the input and the output, and %rd3 and %rd4 to this thread's 8 bytes there.
FRAME = """
.version 6.4
.target sm_75
.address_size 64
.shared .align 4 .b8 board[128];
.visible .entry test(.param .u64 in, .param .u64 out)
{
    .local .align 4 .b8 own[8];
    .reg .pred %p<4>; .reg .b16 %rs<4>; .reg .b32 %r<9>; .reg .b64 %rd<9>;
    ld.param.u64 %rd1, [in]; ld.param.u64 %rd2, [out];
    mov.u32 %r1, %tid.x; mul.wide.u32 %rd5, %r1, 8;
    add.s64 %rd3, %rd1, %rd5; add.s64 %rd4, %rd2, %rd5;
    BODY
    ret;
}
"""


def run(body, given=THREADS, blocks=1, resident=1):
    found = np.zeros(32, np.int64)
    counts = launch(FRAME.replace("BODY", body), "test", blocks, 32, [given], [found], resident)
    return found, counts


def test_threads_part_in_a_loop_and_meet_for_a_vote():
    found, counts = run(
        """
        mov.u32 %r2, 0; mov.u32 %r3, 0;
    $again:
        add.s32 %r2, %r2, %r3; add.s32 %r3, %r3, 1;
        setp.le.s32 %p1, %r3, %r1; @%p1 bra $again;
        setp.gt.s32 %p2, %r2, 9;
        vote.sync.ballot.b32 %r4, %p2, -1;
        shfl.sync.idx.b32 %r5, %r2, 5, 31, -1;
        @!%p2 mov.u32 %r2, %r5;
        st.global.v2.b32 [%rd4], {%r2, %r4};
        """
    )
    sums, votes = found.view(np.uint32).reshape(32, 2).T
    np.testing.assert_array_equal(sums, np.where(THREADS < 4, 15, np.cumsum(THREADS)))
    assert set(votes) == {0xFFFFFFF0}
    assert counts.instructions == 14 + 4 * 32
    assert counts.active == pytest.approx((14 * 32 + 4 * 528) / (32 * counts.instructions))


def test_atomics_of_warps_that_take_turns_lose_nothing():
    body = "atom.global.add.u32 %r2, [%rd2], 1; atom.global.add.u32 %r3, [%rd2+8], %r2;"
    found, _ = run(body, blocks=5, resident=2)
    assert found[:2].tolist() == [160, sum(range(160))]


def test_sectors_are_counted():
    _, counts = run("ld.global.u32 %r2, [%rd3]; ld.global.u32 %r2, [%rd1+40];")
    assert (counts.device_bytes, counts.buffers[0].used_bytes) == (256 + 32, 128 + 4)


def test_a_fused_multiply_add_rounds_once():
    x = np.random.default_rng(0).uniform(1, 2, 32)
    found, _ = run(
        """
        ld.global.f64 %rd6, [%rd3]; mul.rn.f64 %rd7, %rd6, %rd6; neg.f64 %rd7, %rd7;
        fma.rn.f64 %rd7, %rd6, %rd6, %rd7; st.global.f64 [%rd4], %rd7;
        """,
        x,
    )
    assert found.view(float).tolist() == [Fraction(a) ** 2 - Fraction(a * a) for a in x]


@pytest.mark.parametrize(
    ("instruction", "expected"),
    [
        ("shl.b32 %r2, 1, 32", 0),
        ("shr.s32 %r2, -8, 40", -1),
        ("shr.u32 %r2, -8, 1", 2**31 - 4),
        ("div.s32 %r2, -7, 2", -3),
        ("rem.s32 %r2, -7, 2", -1),
        ("mul.hi.s32 %r2, -1, 1", -1),
        ("mul.hi.u32 %r2, -1, 3", 2),
        ("bfe.s32 %r2, 0x70, 4, 3", -1),
        ("shf.l.wrap.b32 %r2, 0x80000000, 1, 33", 3),
        ("prmt.b32 %r2, 0x00008001, 0x02, 0x0491", 0x0102FF80),
        ("cvt.rzi.s32.f32 %r2, 0f7F800000", 2**31 - 1),
        ("cvt.rni.s32.f32 %r2, 0f40200000", 2),
        ("cvt.s32.s8 %r2, 255", -1),
        ("max.f32 %r2, 0f7FC00000, 0f00000001", 1),
        ("setp.ne.f32 %p1, 0f7FC00000, 0f00000000; selp.b32 %r2, 1, 0, %p1", 0),
        ("setp.ltu.f32 %p1, 0f7FC00000, 0f00000000; selp.b32 %r2, 1, 0, %p1", 1),
        ("st.local.u8 [own], 200; ld.local.s8 %r2, [own]", -56),
        (
            "cvta.local.u64 %rd7, own; st.u32 [%rd7], 3; ld.local.u32 %r2, [own]",
            3,
        ),
    ],
)
def test_corners_of_the_specification(instruction, expected):
    found, _ = run(f"{instruction}; cvt.s64.s32 %rd6, %r2; st.global.b64 [%rd4], %rd6;")
    assert set(found) == {expected}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("ld.global.u32 %r2, [%rd3+8];", "reaches byte 260"),
        ("ld.global.u32 %r2, [%rd3+-4];", "no address"),
        ("ld.global.u32 %r2, [%rd8];", "no address"),
        ("ld.local.u32 %r2, [%rd3];", "no address in local"),
        ("ld.u32 %r2, [own];", "no address in generic"),
        ("st.local.u32 [own+8], 0;", "reaches byte 12"),
        ("ld.global.u32 %r2, [%rd1+2];", "misaligned"),
        ("st.global.u32 [%rd3], 0;", "an input"),
        ("st.global.u32 [%rd2], %r1;", "threads race"),
        ("st.shared.u32 [board], 0; ld.shared.u32 %r2, [board];", "race"),
        ("setp.eq.s32 %p1, %r1, 0; @%p1 bra $end; bar.warp.sync -1; $end:", "0xfffffffe"),
        ("add.f32 %r2, %r1, %r1;", "not known"),
        ("sin.approx.f32 %r2, %r1;", "not known"),
    ],
)
def test_what_has_no_defined_result_is_a_fault(body, words):
    with pytest.raises(Fault, match=words):
        run(body)
