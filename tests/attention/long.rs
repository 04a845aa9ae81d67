//! Few queries against many keys: lists of keys that take several stages, wide masks, and split keys.

use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    every_length_around_a_stage,
    split_keys_with_padding_and_chosen_rows,
    a_mask_of_more_than_a_thousand_blocks,
    a_tail_of_more_than_a_thousand_centroids,
    a_tail_may_skip_a_thousand_blocks,
    a_rising_maximum_is_followed,
    equal_huge_logits_share_their_weight,
);

fn long_case(device: &impl TestDevice, batch: usize, queries: usize, keys: usize) -> Case {
    Case::new(Shape::new([batch, 1, queries, 8]).with_keys(keys), device.dtype(), keys as u64)
}

fn every_length_around_a_stage(device: &impl TestDevice) {
    for keys in [1023, 1024, 1025, 2048, 2049, 3100, 4160] {
        let case = long_case(device, 1, 3, keys);
        case.verify_dense(device);
        // A mask keeps the keys together in one list.
        case.masked(Method::mask().with_block([64, 128][keys % 2]), |_, _| true).verify_dense(device);
    }
}

fn split_keys_with_padding_and_chosen_rows(device: &impl TestDevice) {
    let case = long_case(device, 3, 200, 2100).with(|attention| attention.key_lengths(&[2100, 1030, 0]));
    case.verify_dense(device);
    for rows in [&[199, 0, 77][..], &Vec::from_iter(20..170), &[]] {
        case.method(Method::rows()).listing(rows).verify(device);
    }
}

fn a_mask_of_more_than_a_thousand_blocks(device: &impl TestDevice) {
    let case = long_case(device, 1, 2, 1100 * 64 - 5);
    case.masked(Method::mask(), |_, block| block % 29 == 0 || [1023, 1024, 1099].contains(&block))
        .verify(device);
}

fn a_tail_of_more_than_a_thousand_centroids(device: &impl TestDevice) {
    let method = Method::mask().with_tail(Tail::Hybrid).with_tail_group(16);
    long_case(device, 1, 2, 1030 * 16 + 3).masked(method, |_, block| block % 50 == 7).verify(device);
}

/// A GPU lists the centroids of dropped blocks alone, for up to 1,024 blocks at a time.
fn a_tail_may_skip_a_thousand_blocks(device: &impl TestDevice) {
    let method = Method::mask().with_tail(Tail::Zeroth).with_tail_group(32);
    long_case(device, 1, 1, 1060 * 64 - 40)
        .masked(method, |_, block| block < 1030 || block == 1040)
        .verify(device);
}

/// By steps both smaller and larger than those after which a kernel may put off rescaling.
fn a_rising_maximum_is_followed(device: &impl TestDevice) {
    let mut case = long_case(device, 1, 16, 640).with(|attention| attention.scale(1.0));
    case.q = map(&case.q, |[_, _, row, channel], _| if channel == 0 { row as f64 - 3.0 } else { 0.0 });
    case.k = map(&case.k, |[_, _, key, _], _| (key / 64) as f64);
    case.verify_dense(device);
}

fn equal_huge_logits_share_their_weight(device: &impl TestDevice) {
    let mut case = long_case(device, 1, 4, 200);
    case.q = map(&case.q, |[_, _, row, _], _| [60_000.0, -60_000.0, 3.0, -3.0][row]);
    case.k = map(&case.k, |[_, _, key, _], _| if key % 70 == 3 { 777.0 } else { -555.0 });
    let expected = case.problem().dense().o().clone();
    for scale in [0.3, 1e7, 3e25] {
        let outcome = case.with(|attention| attention.scale(scale)).run(device);
        assert_close(&outcome.o, &expected, device.rounding());
    }
}
