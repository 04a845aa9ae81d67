//! Each check fires on a broken kernel, and stays quiet once the kernel is mended.

mod common;

use ptx_sim::FaultKind::{self, *};
use ptx_sim::{Buffer, Fault, Kernel, Launch, Profile};

/// Runs two warps on a buffer of 512 bytes, of which the first 256 are initialised by the kernel.
fn run(body: &str) -> Result<Profile, Fault> {
    let prologue = "mad.wide.u32 %d0, %t, 4, %out; st.global.u32 [%d0], %t; bar.sync 0;";
    let kernel = Kernel::new(&common::module(&format!("{prologue}{body}")), "test")?;
    kernel.launch(Launch::new([1, 1, 1], 64).shared(64), &[(&Buffer::uninit(512)).into()])
}

/// `template` passes with `mended` in place of `#`, and fails with `broken` there.
#[track_caller]
fn fires(kind: FaultKind, template: &str, broken: &str, mended: &str) {
    run(&template.replace('#', mended)).unwrap();
    let fault = run(&template.replace('#', broken)).map(drop).expect_err("the broken kernel passed");
    assert_eq!(fault.kind, kind, "{fault}");
}

#[test]
fn unknown_instructions_fail_even_if_never_reached() {
    fires(Unsupported, "ret; #.u32 %r0, %t, %t;", "frobnicate", "add");
    fires(Unsupported, "add#.u32 %r0, %t, %t;", ".rn", "");
    fires(Unsupported, "mov.u32 %r0, #;", "%clock", "%laneid");
}

#[test]
fn accesses_out_of_bounds() {
    fires(OutOfBounds, "st.global.u32 [%out+#], 0;", "512", "508");
    fires(OutOfBounds, "ld.global.u32 %r0, [%out+#];", "-4", "0");
    fires(OutOfBounds, "st.global.u32 [%out+#], 0;", "0x100000000", "0");
    fires(OutOfBounds, "st.shared.u32 [%mine+#], 0;", "772", "768");
    fires(OutOfBounds, "st.shared.u32 [dynamic+#], 0;", "64", "60");
    fires(OutOfBounds, "st.local.u32 [frame+#], 0;", "16", "12");
    fires(OutOfBounds, "ld.param.u32 %r0, [argument+#];", "8", "4");
}

#[test]
fn misaligned_accesses() {
    fires(Misaligned, "ld.global.v4.u32 {%r0, %r1, %r2, %r3}, [%out+#];", "8", "16");
    fires(Misaligned, "st.shared.u32 [%mine+#], 0;", "2", "4");
}

#[test]
fn uninitialised_memory() {
    fires(Uninitialised, "ld.global.u32 %r0, [%d0+#];", "256", "0");
    fires(Uninitialised, "st.shared.# [%mine], 1; ld.shared.u32 %r0, [%mine];", "u16", "u32");
    fires(Uninitialised, "# atom.shared.add.u32 %r0, [%mine], 1;", "", "st.shared.u32 [%mine], 0;");
    fires(Uninitialised, "st.local.u32 [frame], 1; ld.local.u32 %r0, [frame+#];", "4", "0");
}

#[test]
fn races_between_warps() {
    let read_other_warp = "xor.b32 %r1, %mine, 128; ld.shared.u32 %r0, [%r1];";
    let start = "st.shared.u32 [%mine], 0; bar.sync 0;";
    let write = "st.shared.u32 [%mine], %t;";
    fires(Race, &format!("{start} {write} # {read_other_warp}"), "bar.warp.sync -1;", "bar.sync 0;");
    fires(Race, &format!("{start} {read_other_warp} # {write}"), "bar.warp.sync -1;", "bar.sync 0;");
    fires(Race, "st.shared.u32 [tile], #;", "%warpid", "7");
    // The second warp's own read must not hide the first warp's.
    let last_writes = "setp.eq.u32 %p0, %t, 63; @%p0 st.shared.u32 [tile], 1;";
    let all_read = format!("{start} ld.shared.u32 %r0, [tile]; # {last_writes}");
    fires(Race, &all_read, "bar.warp.sync -1;", "bar.sync 0;");
    let count = format!("{start} red.shared.add.u32 [tile], 1; # ld.shared.u32 %r0, [tile];");
    fires(Race, &count, "", "bar.sync 0;");
}

#[test]
fn races_within_a_warp() {
    let exchange = "st.shared.u32 [%mine], %t; # xor.b32 %r1, %mine, 4; ld.shared.u32 %r0, [%r1];";
    fires(Race, exchange, "", "bar.warp.sync -1;");
}

#[test]
fn races_through_global_memory_within_a_block() {
    let read = |distance| {
        format!("st.global.u32 [%d0], 99; # xor.b64 %d1, %d0, {distance}; ld.global.u8 %h0, [%d1];")
    };
    fires(Race, &read(128), "bar.warp.sync -1;", "bar.sync 0;");
    fires(Race, &read(5), "", "bar.warp.sync -1;");
    fires(Race, "ld.global.u32 %r0, [%out]; # st.global.u32 [%d0], 99;", "", "bar.sync 0;");
    fires(Race, "st.global.u32 [%out], #;", "%t", "7");
}

#[test]
fn races_between_blocks() {
    let kind = |body: &str| {
        let prologue = "mad.wide.u32 %d0, %ctaid.x, 4, %out; add.u32 %r1, %ctaid.x, 1;";
        let kernel = Kernel::new(&common::module(&format!("{prologue}{body}")), "test").unwrap();
        kernel
            .launch(Launch::new([4, 1, 1], 1), &[(&Buffer::new(&[0; 32])).into()])
            .err()
            .map(|fault| fault.kind)
    };
    assert_eq!(kind("st.global.u32 [%d0], %r1; ld.global.u32 %r0, [%out+16];"), None);
    assert_eq!(kind("st.global.u32 [%d0], %r1; ld.global.u32 %r0, [%d0+4];"), Some(Race));
    assert_eq!(kind("st.global.u32 [%out], %r1;"), Some(Race));
    assert_eq!(kind("red.global.add.u32 [%out], 1;"), None);
    assert_eq!(kind("red.global.add.u32 [%out], 1; ld.global.u32 %r0, [%out];"), Some(Race));
    let last_block_reads_all = "st.global.u32 [%d0], %r1; # atom.global.add.u32 %r0, [%out+16], 1;
        setp.eq.u32 %p0, %r0, 3; @%p0 ld.global.v4.u32 {%r2, %r3, %r4, %r5}, [%out];";
    assert_eq!(kind(&last_block_reads_all.replace('#', "membar.gl;")), None);
    assert_eq!(kind(&last_block_reads_all.replace('#', "membar.cta;")), Some(Race));
}

#[test]
fn reads_before_the_copy_was_awaited() {
    let two_groups = "cp.async.ca.shared.global [%mine], [%d0], 4; cp.async.commit_group;
        cp.async.ca.shared.global [%mine+256], [%d0], 0x4, 0; cp.async.commit_group;";
    let wait = |read: &str| format!("{two_groups} cp.async.wait_group #; ld.shared.u32 %r0, [{read}];");
    fires(NotAwaited, &wait("%mine"), "2", "1");
    fires(NotAwaited, &wait("%mine+256"), "1", "0");
    let uncommitted =
        "cp.async.ca.shared.global [%mine], [%d0], 4; #; bar.sync 0; ld.shared.u32 %r0, [%mine];";
    fires(NotAwaited, uncommitted, "cp.async.wait_group 0", "cp.async.wait_all");
    // Waiting shows a copy only to the thread that issued it.
    fires(Race, &format!("{two_groups} cp.async.wait_all; # ld.shared.u32 %r0, [tile];"), "", "bar.sync 0;");
}

#[test]
fn divergent_barriers() {
    let skip = |what: &str| format!("setp.ge.u32 %p0, %t, #; @%p0 bra SKIP; {what} SKIP:");
    fires(Divergence, &skip("bar.sync 0;"), "48", "64");
    fires(Divergence, &skip("bar.sync 0;"), "32", "64");
    fires(Divergence, &(skip("shfl.sync.bfly.b32 %r0, %t, 1, 31, -1;") + "bar.sync 0;"), "16", "32");
    fires(Divergence, &skip("movmatrix.sync.aligned.m8n8.trans.b16 %r0, %t;"), "16", "32");
    fires(Divergence, "vote.sync.any.pred %p0, %p1, #;", "0xffff", "-1");
}

#[test]
fn traps() {
    fires(Trap, "setp.eq.u32 %p0, %t, #; @%p0 trap;", "63", "64");
}

#[test]
fn launches_beyond_the_limits() {
    let source = common::module("");
    let (kernel, out) = (Kernel::new(&source, "test").unwrap(), [(&Buffer::uninit(4)).into()]);
    let kind = |kernel: &Kernel, launch| kernel.launch(launch, &out).err().map(|fault| fault.kind);
    let one = [1, 1, 1];
    assert_eq!(kind(&kernel, Launch::new(one, 1024).shared(98 << 10)), None);
    for launch in [
        Launch::new(one, 1025),
        Launch::new([0, 1, 1], 32),
        Launch::new([1, 65536, 1], 32),
        Launch::new(one, 32).shared((98 << 10) + 1),
    ] {
        assert_eq!(kind(&kernel, launch), Some(LaunchLimit), "{launch:?}");
    }
    for directive in [".maxntid 64, 1, 1", ".reqntid 64"] {
        let bounded =
            Kernel::new(&source.replace("argument)", &format!("argument) {directive}")), "test").unwrap();
        assert_eq!(kind(&bounded, Launch::new(one, 64)), None);
        assert_eq!(kind(&bounded, Launch::new(one, 96)), Some(LaunchLimit));
    }
}

#[test]
fn a_fault_names_its_place() {
    let message = run("\n\nst.global.u32 [%d0+260], 0;").map(drop).unwrap_err().to_string();
    let expected = "OutOfBounds: 4 bytes at offset 512 of a 512-byte allocation, in lane 31, \
        in warp 1 of block [0, 0, 0] of test at line 19: st.global.u32 [%d0+260], 0";
    assert_eq!(message, expected);
}

#[test]
fn counters_follow_the_access_pattern() {
    let conflicts = |stride: u32, store: &str| {
        let body = format!("mul.lo.u32 %r0, %laneid, {stride}; and.b32 %r0, %r0, 1023; st.shared.{store};");
        run(&body).unwrap().total().bank_conflicts / 2
    };
    let (word, vector) = ("u32 [%r0], 0", "v4.u32 [%r0], {0, 0, 0, 0}");
    assert_eq!([0, 4, 8, 12, 32].map(|stride| conflicts(stride, word)), [0, 0, 1, 0, 7]);
    assert_eq!([16, 32, 128].map(|stride| conflicts(stride, vector)), [0, 4, 28]);

    let profile = run("mov.u32 %r0, 0; mov.u32 %r1, 0;
        AGAIN: ld.global.u16 %h0, [%d0];
        mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%r4, %r5, %r6, %r7}, {%r1, %r1}, {%r1}, {0, 0, 0, 0};
        add.u32 %r0, %r0, 1; setp.lt.u32 %p0, %r0, 3; @%p0 bra AGAIN;")
    .unwrap();
    let main = profile.main_loop().unwrap();
    assert_eq!((main.instructions, main.global_read, main.global_sectors), (2 * 3 * 5, 3 * 64 * 2, 3 * 8));
    assert_eq!((main.global_written, profile.matching("st.global").global_written), (0, 256));
}
