//! The indexed form, which lies in the caller's memory and so may hold anything.

use dit_kernels::ecf8::{Compressed, Decoder, Format, Result, Weight, decode_indexed, encode_indexed};
use dit_kernels::{Buffer, Cpu};
use proptest::prelude::*;

use crate::harness::*;

const GUARD: [u8; 64] = [0xA5; 64];

/// Also checks that nothing is written beyond the output.
fn decode<D: Decoder>(device: &D, format: Format, indexed: &[u8], size: usize) -> Result<Vec<u8>> {
    let bytes = Buffer::from_slice(device, indexed)?;
    let mut out = Buffer::from_slice(device, &[&vec![0; size][..], &GUARD].concat())?;
    decode_indexed(device, format, bytes.view(flat(indexed.len()))?, out.view_mut(flat(size))?)?;
    let mut values = out.to_vec()?;
    assert_eq!(values.split_off(size), GUARD);
    Ok(values)
}

fn indexed(format: Format, values: &[u8]) -> Vec<u8> {
    Compressed::encode(format, values).unwrap().to_indexed().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    /// `to_indexed` finds the rows by following the stream.
    #[test]
    fn the_encoder_knows_where_each_row_starts((format, values) in any_tensor_of(&ALL_FORMATS)) {
        prop_assert!(encode_indexed(format, &values).unwrap() == indexed(format, &values));
    }
}

#[test]
fn the_same_bytes_decode_on_every_device() {
    for format in ALL_FORMATS {
        // These end on and beside the limits of rows, strips and the CPU's tiles.
        for len in [0, 1, 256, 8191, 8192, 8193, 95 * 256, 95 * 256 + 1, 200_001] {
            let values = normal(format, len);
            let bytes = indexed(format, &values);
            assert!(decode(&Cpu::new(), format, &bytes, values.len()).unwrap() == values, "{format:?} {len}");
            #[cfg(feature = "cuda")]
            assert!(decode(&gpu(), format, &bytes, values.len()).unwrap() == values, "{format:?} {len}");
        }
    }
}

#[test]
fn a_weight_comes_back_from_its_device() {
    fn check<D: Decoder>(device: &D) {
        for values in [Vec::new(), normal(Format::F16, 30_001)] {
            let weight = Weight::new(device, Compressed::encode(Format::F16, &values).unwrap()).unwrap();
            assert!(weight.to_compressed().unwrap().to_vec().unwrap() == values);
        }
    }
    check(&Cpu::new());
    #[cfg(feature = "cuda")]
    check(&gpu());
}

#[test]
fn another_tensor_or_version_is_named() {
    let bytes = indexed(Format::BF16, &normal(Format::BF16, 1000));
    let later = [&[2], &bytes[1..]].concat();
    for (format, bytes, size, expected) in [
        (Format::F16, &bytes[..], 2000, "1000 elements of BF16, expected 1000 of F16"),
        (Format::BF16, &bytes[..], 1998, "1000 elements of BF16, expected 999"),
        (Format::BF16, &bytes[..], 1999, "not a whole number"),
        (Format::BF16, &bytes[..], 0, "expected none"),
        (Format::BF16, &bytes[..5000], 2000, "there are 5000 bytes"),
        (Format::BF16, &later[..], 2000, "version 2, expected 1"),
    ] {
        let error = decode(&Cpu::new(), format, bytes, size).expect_err(expected).to_string();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}

/// The simulator fails on any access out of bounds.
#[test]
fn no_bytes_make_decoding_leave_its_memory_or_hang() {
    let mut rng = fastrand::Rng::with_seed(9);
    for format in FORMATS {
        let values = normal(format, 20_001);
        let intact = indexed(format, &values);
        let mut cases = vec![vec![0; intact.len()], vec![0xFF; intact.len()]];
        // The description, the table and the index.
        for section in [0..80, 128..8320, 9344..9800, 0..intact.len()] {
            for changes in [1, 3, 30, 30_000] {
                let mut bytes = intact.clone();
                (0..changes).for_each(|_| bytes[rng.usize(section.clone())] = rng.u8(..));
                cases.push(bytes);
            }
        }
        let refused = cases.iter().filter(|bytes| decode(&Cpu::new(), format, bytes, values.len()).is_err());
        assert!(refused.count() > 8);
        #[cfg(feature = "cuda")]
        for bytes in &cases {
            decode(&gpu(), format, bytes, values.len()).unwrap();
        }
    }
}
