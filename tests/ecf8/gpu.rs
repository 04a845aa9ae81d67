//! What the GPU decoder asks of the driver and of memory, as the simulator counts it.

use dit_kernels::Buffer;
use dit_kernels::ecf8::{Compressed, Format, Weight, WeightStore};
use ptx_sim::{Driver, Recording};

use crate::harness::*;

/// Returns nothing on a real GPU, which keeps no record.
fn record_decoding(tensor: Compressed) -> Option<(Recording, usize)> {
    if ptx_sim::gpu_or_simulator() == Driver::Real {
        ptx_sim::say_skipped("the counters are the simulator's; set PTX_SIM_FORCE=1");
        return None;
    }
    let gpu = gpu();
    let mut store = WeightStore::new(&gpu).unwrap();
    store.insert("weight", tensor).unwrap();
    let (_, recording) = ptx_sim::record(|| store.decode("weight").map(drop).unwrap());
    Some((recording, gpu.stream().cu_stream() as usize))
}

#[test]
fn decoding_is_one_launch_on_the_devices_stream() {
    let tensor = Compressed::encode(Format::F8E4M3, &weights(Format::F8E4M3, 60_000)).unwrap();
    let Some((recording, stream)) = record_decoding(tensor) else { return };
    assert_eq!(recording.launches.len(), 1);
    for call in &recording.calls {
        assert!(!call.stalls() && call.stream.is_none_or(|used| used == stream), "{call:?}");
    }
}

#[test]
fn traffic_is_within_a_tenth_of_the_compressed_and_decoded_bytes() {
    for format in FORMATS {
        for ratio in [0.42, 0.68, 0.85] {
            let tensor = Compressed::encode(format, &geometric(format, 1 << 20, ratio, 120)).unwrap();
            let (size, decoded_size) = (tensor.as_bytes().len(), tensor.decoded_size());
            let Some((recording, _)) = record_decoding(tensor) else { return };
            let (profile, least) = (&recording.launches[0], (size + decoded_size) as f64);
            let total = profile.total();
            let bytes = (total.global_read + total.global_written) as f64 / least;
            let sectors = 32.0 * total.global_sectors as f64 / least;
            println!(
                "{format:?}, compressed to {:.3}: traffic {bytes:.3}, in whole sectors {sectors:.3}, \
                 {:.2} warp instructions an element",
                size as f64 / decoded_size as f64,
                total.instructions as f64 / f64::from(1 << 20),
            );
            assert_eq!(total.global_written, decoded_size as u64);
            assert!(bytes < 1.1 && sectors < 1.1);
            // Following the stream twice takes 0.89 for each byte of trained FP8.
            assert!(total.instructions < decoded_size as u64 * 7 / 10);
            assert!(profile.lines.iter().all(|line| !line.text.contains(".local")));
        }
    }
}

#[test]
fn memory_of_another_stream_is_refused() {
    let weight = Weight::new(&gpu(), Compressed::encode(Format::F8E4M3, &[1; 64]).unwrap()).unwrap();
    let mut out = Buffer::<u8, _>::zeros(&gpu(), 64).unwrap();
    let error = weight.decode_into(out.view_mut(flat(64)).unwrap()).unwrap_err();
    assert_eq!(error.to_string(), "the output belongs to another device or stream");
}
