//! `ditk compare` and `ditk bench`.

use safetensors::Dtype;

use crate::support::{Folder, Stored};

#[test]
fn compare_names_the_fastest_setting_within_the_budget() {
    let (folder, x) = (Folder::new(), Stored::wave::<f32>(Dtype::F32, &[1, 1, 1024, 16], 1));
    folder.write("in", &[("q", &x), ("k", &x), ("v", &x)], &[("grid", "4,16,16")]);
    let report = folder.json("compare in --max-error 0.5 --repeat 1");
    let (results, best) = (report["results"].as_array().unwrap(), &report["best"]);
    for method in ["dense", "cluster", "pisa", "dfsattn", "prism", "tile", "auto"] {
        assert!(results.iter().any(|result| result["method"] == method), "no {method}");
    }
    assert!(results.iter().any(|result| result["precision"] == "int8"));
    let within = results.iter().filter(|result| result["rel_l1"].as_f64() <= Some(0.5));
    assert!(within.clone().any(|result| result == best));
    assert!(within.into_iter().all(|result| result["ms"].as_f64() >= best["ms"].as_f64()));
    assert!(std::fs::read(folder.path("in.compare.png")).unwrap().starts_with(b"\x89PNG"));

    for result in results.iter().step_by(4) {
        let alone = folder.json(&format!("attend in --check {}", result["flags"].as_str().unwrap()));
        assert!(
            (alone["rel_l1"].as_f64().unwrap() - result["rel_l1"].as_f64().unwrap()).abs() < 1e-5,
            "{result}"
        );
    }
    folder.assert_refused("compare in --max-error -1", &["-1"]);
}

#[test]
fn bench_needs_no_file() {
    let folder = Folder::new();
    let report = folder.json("bench --model wan,flux --grid 1,16,16");
    assert_eq!(report["models"][1]["shape"][2], 512 + 256);
    assert!(
        report["models"][0]["results"].as_array().unwrap().iter().any(|result| result["method"] == "dfsattn")
    );
    for flags in ["--method dense --precision int8", "--method auto --density 0.125"] {
        assert!(
            report["models"][0]["results"].as_array().unwrap().iter().any(|result| result["flags"] == flags)
        );
    }
    folder.assert_refused("bench --grid 99999,99999,99999", &["at most"]);
}
