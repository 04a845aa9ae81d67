//! What is encoded comes back bit for bit.

use dit_kernels::Cpu;
use dit_kernels::ecf8::{Compressed, Format};
use proptest::prelude::*;

use crate::harness::*;

#[track_caller]
fn round_trip(format: Format, values: &[u8]) -> Compressed {
    let saved = Compressed::encode(format, values).unwrap().as_bytes().to_vec();
    let tensor = Compressed::from_bytes(saved).unwrap();
    assert_decodes_to(&tensor, values);
    tensor
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn any_distribution_and_length((format, values) in any_tensor_of(&ALL_FORMATS)) {
        round_trip(format, &values);
    }
}

#[test]
fn every_bit_pattern_alone_and_as_an_outlier() {
    let fp8: Vec<_> = (0..=u8::MAX).collect();
    let bf16: Vec<_> = (0..=u16::MAX).flat_map(u16::to_le_bytes).collect();
    for format in ALL_FORMATS {
        let patterns = if format.size() == 1 { &fp8[..] } else { &bf16[..] };
        round_trip(format, patterns);
        assert_eq!(round_trip(format, &[&normal(format, 300_001), patterns].concat()).version(), 2);
    }
}

/// The limits lie between the entropy of the elements and the best code for their exponents alone.
#[test]
fn normal_weights_shrink_further_than_by_their_exponents() {
    for (format, limit) in ALL_FORMATS.into_iter().zip([0.820, 0.661, 0.715, 0.855]) {
        let values = normal(format, 300_000);
        let ratio = round_trip(format, &values).as_bytes().len() as f64 / values.len() as f64;
        assert!(ratio < limit, "{format:?}: {ratio}");
    }
}

#[test]
fn version_1_can_be_asked_for() {
    for format in FORMATS {
        let values = normal(format, 100_000);
        let tensor = Compressed::encode_up_to(format, &values, 1).unwrap();
        assert_eq!((tensor.version(), tensor.as_bytes()[17]), (1, 0));
        assert_decodes_to(&tensor, &values);
    }
    let error = Compressed::encode_up_to(Format::F16, &[], 1).unwrap_err();
    assert_eq!(error.to_string(), "F16 needs format version 2, not 1");
}

/// Their codewords are too long for a GPU to hold a whole strip of them in shared memory.
#[test]
fn long_stretches_of_rare_exponents() {
    for format in FORMATS {
        let rare = with_exponents(format, (0..20_000).map(|at| (at % 251) as u8));
        round_trip(format, &[geometric(format, 400_000, 0.3, 1), rare, weights(format, 777)].concat());
    }
}

#[test]
fn every_short_length() {
    for format in FORMATS {
        (0..=130).for_each(|len| drop(round_trip(format, &weights(format, len))));
    }
}

/// With one bit an element, these lengths end on and beside the limits of strips, tiles and encoder chunks.
#[test]
fn a_single_exponent_takes_one_bit() {
    for format in FORMATS {
        for len in [8_192, 32_768, 65_536].into_iter().flat_map(|limit| limit - 1..=limit + 1) {
            let values = with_exponents(format, vec![0; len]);
            let size = round_trip(format, &values).as_bytes().len();
            assert!(size.abs_diff(values.len() / 2 + len / 8) < 50, "{size} bytes for {len} elements");
        }
    }
}

#[test]
fn the_last_codeword_may_cross_into_a_tile_of_its_own() {
    for format in FORMATS {
        for ones in 32_763..=32_767 {
            round_trip(format, &with_exponents(format, [vec![5; ones], vec![6, 7]].concat()));
        }
    }
}

#[test]
fn counts_that_ask_for_long_codewords_are_limited() {
    let fibonacci = std::iter::successors(Some((1, 1)), |&(a, b)| Some((b, a + b))).map(|pair| pair.0);
    let exponents = (0..24).zip(fibonacci).flat_map(|(exponent, count)| vec![exponent; count]);
    let values = with_exponents(Format::BF16, exponents);
    // Unlimited, the code would average 2.62 bits.
    let bits = 8.0 * round_trip(Format::BF16, &values).as_bytes().len() as f64 / (values.len() / 2) as f64;
    assert!(bits < 8.0 + 2.66, "{bits} bits an element");
}

#[test]
fn the_number_of_threads_changes_nothing() {
    for format in FORMATS {
        let values = normal(format, 1_000_003);
        let encode_on = |threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| Compressed::encode(format, &values)).unwrap()
        };
        let tensor = encode_on(1);
        assert!(tensor.as_bytes() == encode_on(3).as_bytes());
        for threads in [1, 3] {
            assert!(decode_on(&Cpu::with_threads(threads).unwrap(), &tensor).unwrap() == values);
        }
    }
}

#[test]
fn half_an_element_is_refused() {
    let error = Compressed::encode(Format::BF16, &[0; 7]).unwrap_err();
    assert_eq!(error.to_string(), "7 bytes are not a whole number of BF16 elements");
}

#[test]
#[ignore = "needs 7 GB of memory; run it with --release"]
fn more_than_four_billion_elements() {
    // A prime period, so that an index that wrapped around at 2^32 would meet other values.
    let period = geometric(Format::F8E4M3, 1_000_003, 0.3, 3);
    let repeats = (1 << 32) / period.len() + 2;
    let tensor = Compressed::encode(Format::F8E4M3, &period.repeat(repeats)).unwrap();
    let decoded = tensor.to_vec().unwrap();
    assert_eq!(decoded.len(), repeats * period.len());
    assert!(decoded.chunks(period.len()).all(|part| part == period));
}
