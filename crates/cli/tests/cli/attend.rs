//! `ditk attend`.

use dit_kernels::{Element, bf16, f16};
use safetensors::Dtype;

use crate::support::{Folder, Stored};

const SHAPE: [usize; 4] = [1, 2, 200, 16];

fn qkv(shape: &[usize]) -> [Stored; 3] {
    [1, 2, 3].map(|seed| Stored::wave::<f32>(Dtype::F32, shape, seed))
}

/// A folder whose file `in` has q, k and v on a grid, and `more`.
fn folder_with(more: &[(&str, &Stored)]) -> Folder {
    let (folder, [q, k, v]) = (Folder::new(), qkv(&SHAPE));
    folder.write("in", &[&[("q", &q), ("k", &k), ("v", &v)], more].concat(), &[("grid", "2,10,10")]);
    folder
}

#[test]
fn the_shipped_capture_runs_and_is_checked() {
    let folder = Folder::new();
    let report =
        folder.json("attend SAMPLE --method dfsattn --density 0.25 --check -o out --picture mask.png");
    assert!(report["device"].as_str().unwrap().starts_with("cpu") && report["ms"].as_f64().unwrap() > 0.0);
    assert_eq!(report["density"], 0.25);
    assert!((0.01..1.0).contains(&report["rel_l1"].as_f64().unwrap()));
    let out = folder.read("out");
    assert_eq!((out["o"].dtype, &out["o"].shape[..]), (Dtype::F16, &[1, 2, 3015, 64][..]));
    assert_eq!((out["lse"].dtype, &out["lse"].shape[..]), (Dtype::F32, &[1, 2, 3015][..]));
    assert_eq!(out["block_mask"].shape, [1, 2, 24, 24]);
    assert!(std::fs::read(folder.path("mask.png")).unwrap().starts_with(b"\x89PNG"));
}

#[test]
fn max_workspace_bounds_the_scratch_or_names_the_least() {
    let folder = folder_with(&[]);
    let whole = folder.json("attend in --method cluster --density 0.5 -o whole");
    let most = whole["scratch_bytes"].as_u64().unwrap() - 1;
    let bounded =
        folder.json(&format!("attend in --method cluster --density 0.5 -o bounded --max-workspace {most}"));
    assert!(bounded["scratch_bytes"].as_u64().unwrap() <= most && bounded["density"] == whole["density"]);
    assert!(folder.read("bounded")["o"].bytes == folder.read("whole")["o"].bytes);
    folder.assert_refused("attend in --max-workspace 100", &["max_workspace is 100", "at least"]);
}

#[test]
fn auto_and_int8_report_their_choices() {
    let folder = Folder::new();
    let report = folder.json("attend SAMPLE --method auto --check");
    let [error, estimate, density] =
        ["rel_l1", "estimated_error", "density"].map(|key| report[key].as_f64().unwrap());
    assert!(error <= 0.025 && (error / estimate - 1.0).abs() < 0.25 && density < 0.5, "{report}");

    let folder = folder_with(&[]);
    for (flags, precision, errors) in [("", "full", 0.0..1e-5), (" --precision int8", "int8", 1e-4..0.03)] {
        let report = folder.json(&format!("attend in --check{flags}"));
        assert!(report["precision"] == precision && report.get("estimated_error").is_none(), "{report}");
        assert!(errors.contains(&report["rel_l1"].as_f64().unwrap()), "{report}");
    }
    folder.assert_refused("attend in --precision int4", &["int4", "full, int8"]);
    folder.assert_refused("attend in --method auto --max-error -1", &["-1"]);
    folder.assert_refused("attend in --method auto --max-error 0.1 --density 0.5", &["not both"]);
    folder.assert_refused("attend in --method pisa --max-error 0.1", &["pisa", "auto"]);
}

#[test]
fn an_error_or_a_density_with_no_method_means_auto() {
    let folder = folder_with(&[]);
    for (flags, method) in [
        ("--max-error 0.05", "auto"),
        ("--density 0.5 --block 64", "auto"),
        // These had a meaning before that rule, and keep it.
        ("--block 64", "dense"),
        ("--density 1", "dense"),
        ("--select mean --density 0.5", "dense"),
    ] {
        assert_eq!(folder.json(&format!("attend in {flags}"))["method"], method, "{flags}");
    }
}

#[test]
fn the_check_fails_on_a_result_that_is_not_finite() {
    let (folder, [q, k, v]) = (Folder::new(), qkv(&SHAPE));
    let mut values = v.values::<f32>();
    values[77] = f32::NAN;
    folder.write("in", &[("q", &q), ("k", &k), ("v", &Stored::new(Dtype::F32, &SHAPE, &values))], &[]);
    folder.json("attend in");
    folder.assert_refused("attend in --check -o out", &["200 of", "not finite"]);
}

#[test]
fn every_method_is_dense_at_its_neutral_setting() {
    let mask = Stored::new(Dtype::BOOL, &[1, 1, 2, 2], &[1u8; 4]);
    let rows = Stored::new(Dtype::I64, &[200], &Vec::from_iter(0..200i64));
    let folder = folder_with(&[("block_mask", &mask), ("rows", &rows), ("cache", &qkv(&SHAPE)[0])]);
    for flags in [
        "dense --scale -0.5 --key-lengths 150",
        "mask",
        "dfsattn --density 1 --grid 1,19,10 --text-before 4 --text-after 6",
        "pisa --density 1 --order hilbert --select covariance --tail zeroth",
        "prism --top-p 1 --rope interleaved --rope-axes 4,6,6",
        "npa --grid 1,10,20 --window 10,20 --jitter 1,2",
        "tile --reference-frames 1",
        "rows",
        "cluster --density 1",
        "auto --density 1",
        "auto --max-error 0",
    ] {
        let report = folder.json(&format!("attend in --check --repeat 2 --threads 3 --method {flags}"));
        assert!(report["rel_l1"].as_f64().unwrap() < 1e-5 && report["density"] == 1.0, "{flags}: {report}");
    }
}

#[test]
fn a_written_mask_gives_the_same_output_when_read_back() {
    let folder = folder_with(&[]);
    folder.json("attend in --method dfsattn --block 64 --density 0.5 -o out");
    let first = folder.read("out");
    let again = folder_with(&[("block_mask", &first["block_mask"])]);
    assert_eq!(again.json("attend in --method mask --order hilbert -o out")["density"], 0.5);
    assert_eq!(again.read("out")["o"], first["o"]);
}

#[test]
fn rows_keep_the_rest_of_the_cache() {
    let (cache, rows) =
        (Stored::wave::<f32>(Dtype::F32, &SHAPE, 9), Stored::new(Dtype::I32, &[2], &[199i32, 3]));
    let folder = folder_with(&[("rows", &rows), ("cache", &cache)]);
    assert_eq!(folder.json("attend in --method rows -o out")["density"], 0.01);
    folder.json("attend in -o dense");
    let [found, dense, cache] =
        [&folder.read("out")["o"], &folder.read("dense")["o"], &cache].map(Stored::values::<f32>);
    for (index, found) in found.iter().enumerate() {
        assert_eq!(found, &(if [3, 199].contains(&(index / 16 % 200)) { &dense } else { &cache })[index]);
    }
}

#[test]
fn files_as_people_save_them_give_one_result() {
    fn check<T: Element>(dtype: Dtype, bound: f32) {
        let folder = folder_with(&[]);
        folder.json("attend in --method dfsattn --block 64 --density 0.5 -o plain");
        let expected = folder.read("plain")["o"].values::<f32>();
        let by_token = |index: usize| index / 16 % 2 * 3200 + index / 32 * 16 + index % 16;
        for (shape, names, flags, grid) in [
            (&[1, 2, 200, 16][..], ["query", "key", "value"], "", "(2, 10, 10)"),
            (&[2, 200, 16], ["Q", "K", "V"], "", "2x10x10"),
            (&[1, 200, 2, 16], ["q", "k", "v"], " --layout bshd", "2,10,10"),
            (&[200, 2, 16], ["q", "k", "v"], "", "[2, 10, 10]"),
        ] {
            let place = |index| if shape[shape.len() - 2] == 2 { by_token(index) } else { index };
            let [q, k, v] = qkv(&SHAPE).map(|tensor| {
                let values = tensor.values::<f32>();
                Stored::new(
                    dtype,
                    shape,
                    &Vec::from_iter((0..6400).map(|index| T::from_f32(values[place(index)]))),
                )
            });
            let extra = Stored::new(Dtype::U8, &[3], &[1u8; 3]);
            folder.write(
                "other",
                &[(names[0], &q), (names[1], &k), (names[2], &v), ("a", &extra)],
                &[("grid", grid)],
            );
            folder.json(&format!("attend other --method dfsattn --block 64 --density 0.5 -o out{flags}"));
            let o = &folder.read("out")["o"];
            assert_eq!((o.dtype, &o.shape[..]), (dtype, shape));
            assert!(
                o.values::<T>()
                    .iter()
                    .enumerate()
                    .all(|(i, o)| (o.to_f32() - expected[place(i)]).abs() <= bound)
            );
        }
    }
    check::<f32>(Dtype::F32, 0.0);
    check::<f16>(Dtype::F16, 5e-4);
    check::<bf16>(Dtype::BF16, 4e-3);
}

#[test]
fn zero_tokens_work() {
    let (folder, [q, k, v]) = (Folder::new(), qkv(&[1, 2, 0, 16]));
    folder.write("in", &[("q", &q), ("k", &k), ("v", &v)], &[]);
    for method in ["dense", "pisa", "prism", "cluster", "dfsattn --grid 0,1,1"] {
        assert_eq!(folder.json(&format!("attend in --check -o out --method {method}"))["rel_l1"], 0.0);
        assert_eq!(folder.read("out")["o"], q);
    }
}

#[test]
fn bad_flags_are_refused() {
    let (mask, rows) =
        (Stored::new(Dtype::U8, &[1, 1, 3, 4], &[1u8; 12]), Stored::new(Dtype::I32, &[2], &[5i32, 5]));
    let folder = folder_with(&[("block_mask", &mask), ("rows", &rows), ("cache", &qkv(&SHAPE)[0])]);
    for (flags, words) in [
        ("--method dfsattn --density 0", &["density is 0", "(0, 1]"][..]),
        ("--method pisa --density -0.5", &["-0.5"]),
        ("--method dense --density 0.5", &["dense", "density"]),
        ("--grid 3,10,10", &["300", "200"]),
        ("--grid 3,10", &["2 numbers", "3"]),
        ("--grid 4294967296,4294967296,2", &["overflows"]),
        ("--method mask", &["[1, 1, 3, 4]", "4, 4]"]),
        ("--method rows", &["5", "repeated"]),
        ("--method tile --reference-frames 0,2", &["frame is 2"]),
        ("--method tile --tail hybrid", &["tile mask", "tail"]),
        ("--method prism --rope-axes 7,9", &["rotary pair"]),
        ("--block 32", &["32", "64 or 128"]),
        ("--order spiral", &["spiral", "hilbert"]),
        ("--threads 0", &["--threads"]),
    ] {
        folder.assert_refused(&format!("attend in -o out {flags}"), words);
    }
    folder.assert_refused("attend in -o in", &["overwrite the input"]);
    folder.assert_refused("attend in -o absent/out", &["absent/out"]);
}

#[test]
fn bad_files_are_refused_and_an_older_output_survives() {
    let (folder, [q, k, v]) = (folder_with(&[]), qkv(&SHAPE));
    std::fs::write(folder.path("out"), "older").unwrap();
    let whole = std::fs::read(folder.path("in")).unwrap();
    for len in [0, 5, 40, whole.len() - 1] {
        std::fs::write(folder.path("bad"), &whole[..len]).unwrap();
        folder.assert_refused("attend bad -o out", &["bad", "truncated"]);
    }
    let (short, half) = (&qkv(&[1, 2, 100, 16])[0], Stored::wave::<f16>(Dtype::F16, &SHAPE, 1));
    let whole_numbers = Stored::new(Dtype::I32, &SHAPE, &[0i32; 6400]);
    for (tensors, words) in [
        (&[("q", &q), ("k", &k)][..], &["missing", "`v` or `value`"][..]),
        (&[("q", &q), ("k", &k), ("v", short)], &["[1, 2, 100, 16]", "[1, 2, 200, 16]"]),
        (&[("q", &q), ("k", &half), ("v", &v)], &["k is f16", "f32"]),
        (&[("q", &whole_numbers), ("k", &k), ("v", &v)], &["q is i32"]),
    ] {
        folder.write("bad", tensors, &[]);
        folder.assert_refused("attend bad -o out", words);
    }
    folder.write("bad", &[("q", &q), ("k", &k), ("v", &v)], &[("scale", "an eighth")]);
    folder.assert_refused("attend bad -o out", &["scale", "an eighth"]);
    folder.assert_refused("attend absent -o out", &["absent"]);
    folder.assert_refused("attend . -o out", &["not a file"]);
    assert_eq!(std::fs::read(folder.path("out")).unwrap(), b"older");
}
