//! One mutant on trial. Its variants are compiled only as far as is needed to catch it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;
use ptx_sim::{Kernel, fingerprint};
use tempfile::TempDir;

use super::checks::{Check, Failure};
use super::rules::{Mutant, files};
use crate::ptx::source::{Language, Source};
use crate::ptx::{listing, nvrtc, triton};

/// A module of ptx/.
pub struct Shipped {
    pub name: String,
    pub ptx: String,
    pub fingerprint: String,
    source_digest: String,
    /// Its lines of the manifest: the launch settings that the host was built with.
    pub kernels: Vec<String>,
}

impl Shipped {
    pub fn all(root: &Path) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for source in Source::all(root)? {
            let manifest = fs::read_to_string(source.output_folder(root).join("manifest"))?;
            anyhow::ensure!(manifest.contains(&source.digest), "ptx/ is stale: run `cargo xtask ptx`");
            for variant in &source.variants {
                let (name, ptx) = (variant.module.clone(), fs::read_to_string(source.output(root, variant))?);
                let own =
                    manifest.lines().skip_while(|line| !line.starts_with(&format!("module {name} "))).skip(1);
                let kernels = own.map_while(|line| Some(line.strip_prefix("  kernel ")?.into())).collect();
                all.push(Self {
                    name,
                    fingerprint: fingerprint(&ptx),
                    ptx,
                    source_digest: source.digest.clone(),
                    kernels,
                });
            }
        }
        Ok(all)
    }

    pub fn decode(&self, ptx: &str) -> Result<Vec<Kernel>, ptx_sim::Fault> {
        self.kernels
            .iter()
            .map(|settings| Kernel::new(ptx, settings.split(' ').next().unwrap_or_default()))
            .collect()
    }
}

pub struct Trial<'a> {
    path: String,
    /// If set, only this many checks are run, on the first changed variant.
    pub most_checks: Option<usize>,
    compiler: &'a nvrtc::Compiler,
    /// Holds the mutated copy of csrc/, and the substitutes for the driver.
    folder: TempDir,
    sources: Vec<Source>,
    /// Modules that the mutated file goes into, not yet compiled.
    pending: Vec<&'a Shipped>,
    /// Those that came out different, each with about its first changed line.
    changed: Vec<(&'a Shipped, usize)>,
}

impl<'a> Trial<'a> {
    /// `None` if the mutant does not compile, changes a launch setting, or leaves the PTX as it was in the
    /// most used and the least used variant of every source.
    pub fn new(
        root: &Path,
        mutant: &Mutant,
        shipped: &'a [Shipped],
        compiler: &'a nvrtc::Compiler,
        uses: impl Fn(&Shipped) -> usize,
    ) -> Result<Option<Self>> {
        let folder = tempfile::tempdir()?;
        for path in files(root, "csrc")?.iter().filter(|path| !path.contains("__pycache__")) {
            let (text, copy) = (fs::read_to_string(root.join(path))?, folder.path().join(path));
            fs::create_dir_all(copy.with_file_name(""))?;
            fs::write(copy, if *path == mutant.path { mutant.applied_to(&text) } else { text })?;
        }
        let sources = Source::all(folder.path())?;
        let is_touched =
            |module: &&Shipped| sources.iter().all(|source| source.digest != module.source_digest);
        let mut pending: Vec<&Shipped> = shipped.iter().filter(is_touched).collect();
        pending.sort_by_key(|module| uses(module));
        let mut probes = Vec::new();
        for order in [pending.iter().rev().collect::<Vec<_>>(), pending.iter().collect()] {
            let mut seen = BTreeSet::new();
            probes.extend(order.into_iter().copied().filter(|module| seen.insert(&module.source_digest)));
        }
        let (path, changed) = (mutant.path.clone(), Vec::new());
        let mut trial = Self { path, most_checks: None, compiler, folder, sources, pending, changed };
        for probe in probes {
            let Some(module) = trial.pending.extract_if(.., |module| module.name == probe.name).next() else {
                continue;
            };
            if !trial.compile(module)? {
                break;
            }
            if !trial.changed.is_empty() {
                return Ok(Some(trial));
            }
        }
        Ok(None)
    }

    /// Returns whether the host could launch the result.
    fn compile(&mut self, module: &'a Shipped) -> Result<bool> {
        let root = self.folder.path();
        let variants = self
            .sources
            .iter()
            .flat_map(|source| source.variants.iter().map(move |variant| (source, variant)));
        let raw =
            variants.filter(|(_, variant)| variant.module == module.name).find_map(|(source, variant)| {
                match source.language {
                    Language::Cuda => self.compiler.compile(root, source, variant).ok(),
                    Language::Triton => {
                        triton::compile_file(&root.join(&source.path), vec![variant.defines.join(" ")])
                            .ok()?
                            .pop()
                    }
                }
            });
        let Some((ptx, kernels)) = raw.and_then(|raw| listing::parse(&raw).ok()) else { return Ok(false) };
        if !kernels.iter().map(ToString::to_string).eq(module.kernels.iter().cloned())
            || module.decode(&ptx).is_err()
        {
            return Ok(false);
        }
        if ptx != module.ptx {
            fs::write(root.join(&module.fingerprint), &ptx)?;
            self.changed.push((module, first_change(&module.ptx, &ptx)));
        }
        Ok(true)
    }

    /// The first of `checks` to fail. One variant is tried alone, since it usually gives the mutant away.
    pub fn first_failure(&mut self, checks: &[Check], strict: bool) -> Result<Option<Failure>> {
        let tried = self.changed.len();
        let failure = self.run_on(0, checks, strict)?;
        if failure.is_some() || self.most_checks.is_some() {
            return Ok(failure);
        }
        while let Some(module) = self.pending.pop() {
            self.compile(module)?;
        }
        self.run_on(tried, checks, strict)
    }

    /// Runs the checks that launch any changed module from the `first`, until one fails.
    fn run_on(&self, first: usize, checks: &[Check], strict: bool) -> Result<Option<Failure>> {
        for check in
            self.by_promise(&self.changed[first..], checks).take(self.most_checks.unwrap_or(usize::MAX))
        {
            if let Some(failure) = check.run(self.folder.path(), strict)? {
                check.catches.lock().expect("no worker panics").insert(self.path.clone());
                return Ok(Some(failure));
            }
        }
        Ok(None)
    }

    /// First those that reach the change, and of them first those that have caught a mutant of this file. Then
    /// always the one that executes the most new lines for its time.
    fn by_promise<'c>(
        &self,
        changed: &[(&Shipped, usize)],
        checks: &'c [Check],
    ) -> impl Iterator<Item = &'c Check> {
        const NEARBY_LINES: usize = 8;
        let describe = |check: &'c Check| {
            let of_module = |(index, &(module, line)): (usize, &(&Shipped, usize))| {
                Some((index, line, check.coverage.get(&module.fingerprint)?))
            };
            let launched = || changed.iter().enumerate().filter_map(of_module);
            let reaches = launched()
                .map(|(_, line, lines)| lines.range(line..line + NEARBY_LINES).next().is_some())
                .max()?;
            let has_caught = check.catches.lock().expect("no worker panics").contains(&self.path);
            let lines: Vec<_> = launched()
                .flat_map(|(index, _, lines)| lines.iter().map(move |&line| (index, line)))
                .collect();
            Some((check, (reaches, has_caught), lines))
        };
        let (mut left, mut seen): (Vec<_>, BTreeSet<_>) =
            (checks.iter().filter_map(describe).collect(), BTreeSet::new());
        std::iter::from_fn(move || {
            let promise = |&index: &usize| {
                let (check, signs, lines) = &left[index];
                // Positive floats sort as their bits do.
                (
                    *signs,
                    ((1 + lines.iter().filter(|&line| !seen.contains(line)).count()) as f64 / check.seconds)
                        .to_bits(),
                )
            };
            let (check, _, lines) = left.swap_remove((0..left.len()).max_by_key(promise)?);
            seen.extend(lines);
            Some(check)
        })
    }
}

/// The first line, from 1, that differs in more than its numbers, or else in anything.
fn first_change(before: &str, after: &str) -> usize {
    let pairs =
        || before.lines().zip(after.lines()).zip(1..).filter(|((line, _), _)| !line.starts_with(".reg"));
    let words = |line: &str| line.replace(|c: char| c.is_ascii_digit(), "");
    let found =
        pairs().find(|((a, b), _)| words(a) != words(b)).or_else(|| pairs().find(|((a, b), _)| a != b));
    found.map_or(0, |(_, number)| number)
}
