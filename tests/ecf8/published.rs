//! Units in the layouts of the ECF8 and DFloat11 authors.

use dit_kernels::ecf8::{Format, PublishedArrays, PublishedUnit};
use proptest::prelude::*;

use crate::authors::{Codebook, bits_of, encode, exponents_of, huffman};
use crate::harness::*;

#[track_caller]
fn assert_holds(format: Format, arrays: PublishedArrays, values: &[u8]) {
    let unit = PublishedUnit::new(format, arrays).unwrap();
    assert_decodes_to(&unit.matrix(0..values.len() / format.size()).unwrap(), values);
}

fn codebook(words: &[(Option<u8>, usize, usize)]) -> Codebook {
    words.iter().map(|&(symbol, word, length)| (symbol, bits_of(word, length))).collect()
}

fn typical(format: Format) -> PublishedArrays {
    let values = weights(format, 30_000);
    let values =
        with_exponents(format, exponents_of(format, &values).into_iter().map(|exponent| exponent % 240));
    encode(format, &values, &huffman(&exponents_of(format, &values), 0x5A), 512, 8)
}

#[test]
fn the_known_vector() {
    let values = [0x38, 0xB9, 0x30, 0x42, 0x3F, 0xB0, 0x38, 0x00];
    let code = codebook(&[
        (Some(7), 0, 1),
        (Some(6), 0b10, 2),
        (Some(8), 0b110, 3),
        (None, 0b1110, 4),
        (Some(0), 0b1111, 4),
    ]);
    let arrays = encode(Format::F8E4M3, &values, &code, 512, 8);
    assert_eq!(arrays.encoded, [0x2C, 0x9F]);
    assert_eq!(arrays.raw, [0x09, 0x02, 0x78, 0x00]);
    assert_eq!(arrays.output_positions, [0u64, 8].map(u64::to_le_bytes).concat());
    assert_eq!(arrays.luts[..256], [vec![7; 128], vec![6; 64], vec![8; 48], vec![0; 16]].concat());
    assert_holds(Format::F8E4M3, arrays, &values);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_code_block_size_and_split(
        (format, values) in any_tensor_of(&FORMATS),
        swaps: u64,
        threads in prop::sample::select(&[1, 32, 100, 512, 1024][..]),
        window in prop::sample::select(&[8, 8, 12][..]),
        split in 0.0..1.0,
    ) {
        // The authors need an even length, and exponents that are no pointers and fit 16 tables.
        let mut exponents: Vec<_> = exponents_of(format, &values).iter().map(|exponent| exponent % 40).collect();
        exponents.truncate(exponents.len() / 2 * 2);
        let (len, values) = (exponents.len(), with_exponents(format, exponents.iter().copied()));
        let arrays = encode(format, &values, &huffman(&exponents, swaps), threads, window);
        let unit = PublishedUnit::new(format, arrays).unwrap();
        let split = (split * len as f64) as usize;
        let (front, back) = values.split_at(split * format.size());
        assert_decodes_to(&unit.matrix(0..split).unwrap(), front);
        assert_decodes_to(&unit.matrix(split..len).unwrap(), back);
    }
}

#[test]
fn the_longest_codewords_decode() {
    for (format, longest) in [(Format::F8E4M3, 16), (Format::BF16, 32)] {
        // Exponent n is n ones and a zero, and the end marker is all ones.
        let mut words: Vec<_> =
            (0..longest).map(|ones| (Some(ones as u8), (2 << ones) - 2, ones + 1)).collect();
        words.push((None, (1 << longest) - 1, longest));
        let mut rng = fastrand::Rng::with_seed(1);
        let mixed = (0..20_000).map(|_| rng.u8(..longest as u8));
        let values = with_exponents(format, mixed.chain(vec![longest as u8 - 1; 5000]));
        assert_holds(format, encode(format, &values, &codebook(&words), 512, 8), &values);
    }
}

/// Its slots then hold exponent 0, which either has no length or takes the same slots' neighbours.
#[test]
fn the_end_marker_may_come_first() {
    for format in FORMATS {
        for exponent in [0, 9] {
            let values = with_exponents(format, vec![exponent; 1002]);
            let code = codebook(&[(None, 0, 1), (Some(exponent), 1, 1)]);
            assert_holds(format, encode(format, &values, &code, 512, 8), &values);
        }
    }
}

#[test]
fn the_position_of_an_empty_last_block_may_be_missing() {
    // 32,767 bits, and then a codeword of 9.
    let code = codebook(&[(Some(3), 0, 1), (Some(4), 0x100, 9), (None, 0x101, 9)]);
    for (format, position_bytes) in [(Format::F8E4M3, 8), (Format::BF16, 4)] {
        let values = with_exponents(format, [vec![3; 32_767], vec![4]].concat());
        let arrays = encode(format, &values, &code, 512, 8);
        assert_eq!((arrays.encoded.len(), arrays.output_positions.len()), (4097, 2 * position_bytes));
        assert_holds(format, arrays, &values);
    }
}

#[test]
fn each_kind_of_damage_is_named() {
    type Damage = fn(&mut PublishedArrays);
    let cases: [(Damage, &str); 14] = [
        (|arrays| arrays.luts.truncate(256), "luts has 256 bytes"),
        (|arrays| arrays.luts[5] = 240, "luts points to table 16"),
        (|arrays| *arrays.luts.last_mut().unwrap() = 33, "code length of 33"),
        (|arrays| arrays.luts.fill(0), "no codeword matches"),
        (|arrays| arrays.gaps.push(0), "gaps has"),
        (|arrays| arrays.gaps[0] |= 0x80, "the first gap"),
        (|arrays| arrays.gaps[40] ^= 0x80, "the gap of thread"),
        (|arrays| arrays.output_positions.truncate(8), "output_positions has 8 bytes"),
        (|arrays| arrays.output_positions[0] = 1, "does not rise"),
        (|arrays| arrays.output_positions[8] ^= 1, "but output_positions says"),
        (|arrays| arrays.raw.truncate(100), "does not rise"),
        (|arrays| arrays.encoded.push(0), "codewords take"),
        (|arrays| arrays.threads_per_block = 0, "threads_per_block is 0"),
        (|arrays| arrays.bytes_per_thread = usize::MAX, "bytes_per_thread is"),
    ];
    for format in FORMATS {
        let intact = typical(format);
        for (damage, expected) in cases {
            let mut arrays = intact.clone();
            damage(&mut arrays);
            let error = PublishedUnit::new(format, arrays).map(drop).expect_err(expected).to_string();
            assert!(error.contains(expected), "{format:?}: {error:?} lacks {expected:?}");
        }
        assert!(PublishedUnit::new(format, intact).unwrap().matrix(5..30_001).is_err());
    }
    let mut arrays = typical(Format::F8E4M3);
    arrays.luts[0] = 16;
    assert!(PublishedUnit::new(Format::F8E4M3, arrays).unwrap_err().to_string().contains("luts holds 16"));
}

/// There is no checksum, so some changes give other weights. None may crash or split the devices.
#[test]
fn random_damage_is_refused_or_decodes_alike_everywhere() {
    let mut rng = fastrand::Rng::with_seed(2);
    for format in FORMATS {
        let intact = typical(format);
        for round in 0..400 {
            let mut arrays = intact.clone();
            let PublishedArrays { luts, gaps, output_positions, encoded, .. } = &mut arrays;
            let array = [luts, gaps, output_positions, encoded].into_iter().nth(round % 4).unwrap();
            let at = rng.usize(..array.len());
            array[at] = rng.u8(..);
            if let Ok(unit) = PublishedUnit::new(format, arrays) {
                let tensor = unit.matrix(1..30_000).unwrap();
                assert_decodes_to(&tensor, &tensor.to_vec().unwrap());
            }
        }
    }
}
