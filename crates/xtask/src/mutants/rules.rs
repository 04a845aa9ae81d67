//! Single faults in csrc/, found by rule and ordered by a hash, so that nobody chooses them.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::ptx::source::{digest, file_names};

/// The sources are formatted, so a binary operator has a space on each side.
const REPLACEMENTS: &[(&str, &str)] = &[
    (" < ", " <= "),
    (" <= ", " < "),
    (" > ", " >= "),
    (" >= ", " > "),
    (" == ", " != "),
    (" != ", " == "),
    (" + ", " - "),
    (" - ", " + "),
    (" * ", " + "),
    (" / ", " % "),
    (" % ", " / "),
    (" << ", " >> "),
    (" >> ", " << "),
    (" & ", " | "),
    (" | ", " & "),
    (" && ", " || "),
    (" || ", " && "),
    (" += ", " -= "),
    (" -= ", " += "),
    ("min(", "max("),
    ("max(", "min("),
    ("fminf(", "fmaxf("),
    ("fmaxf(", "fminf("),
    ("minimum(", "maximum("),
    ("maximum(", "minimum("),
];

/// Lines that start so hold no code, or only sizes that the host shares.
const NOT_CODE: [&str; 9] = [
    "#",
    "\"\"\"",
    "static_assert",
    "template",
    "constexpr",
    "static constexpr",
    "KERNEL",
    "from ",
    "import ",
];

pub struct Mutant {
    /// It survives edits elsewhere in the file.
    pub id: String,
    /// Relative to the workspace.
    pub path: String,
    /// From 1.
    pub line: usize,
    pub before: String,
    pub after: String,
}

impl Mutant {
    pub fn applied_to(&self, text: &str) -> String {
        let lines =
            text.lines().zip(1..).map(|(line, number)| if number == self.line { &self.after } else { line });
        lines.flat_map(|line| [line, "\n"]).collect()
    }
}

/// Every file under `folder`, relative to `root`.
pub fn files(root: &Path, folder: &str) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for path in file_names(&root.join(folder))?.iter().map(|name| format!("{folder}/{name}")) {
        found.extend(if root.join(&path).is_dir() { files(root, &path)? } else { vec![path] });
    }
    Ok(found)
}

/// Every mutant of csrc/: first one for each file, and then the others, each in the order of their ids.
pub fn all(root: &Path) -> Result<Vec<Mutant>> {
    let mut mutants = Vec::new();
    for path in files(root, "csrc")?
        .iter()
        .filter(|path| [".cu", ".cuh", ".py"].iter().any(|end| path.ends_with(end)))
    {
        mutants.extend(of_file(path, &fs::read_to_string(root.join(path))?));
    }
    mutants.sort_by(|a, b| a.id.cmp(&b.id));
    let mut seen = HashSet::new();
    let (firsts, others): (Vec<_>, Vec<_>) =
        mutants.into_iter().partition(|mutant| seen.insert(mutant.path.clone()));
    Ok(firsts.into_iter().chain(others).collect())
}

fn of_file(path: &str, text: &str) -> Vec<Mutant> {
    let (name, comment) =
        (path.rsplit('/').next().unwrap_or(path), if path.ends_with(".py") { "  # " } else { "//" });
    let (mut mutants, mut earlier) = (Vec::new(), Vec::new());
    // What follows `specialise` in a Triton source runs on the host.
    for (whole, line) in text.lines().take_while(|line| !line.starts_with("def specialise")).zip(1..) {
        let code = whole.split(comment).next().unwrap_or(whole).trim_end();
        if NOT_CODE.iter().any(|start| code.trim_start().starts_with(start)) {
            continue;
        }
        let repeats = earlier.iter().filter(|&&other| other == code.trim()).count();
        earlier.push(code.trim());
        for after in changes(code) {
            let id = digest(&format!("{name} {repeats} {} {}", code.trim(), after.trim()))[..6].into();
            mutants.push(Mutant { id, path: path.into(), line, before: code.into(), after });
        }
    }
    mutants
}

/// Each operator replaced, the line's last whole number raised by one, and the line deleted if it only has effects.
fn changes(code: &str) -> Vec<String> {
    let spliced = |at: usize, len: usize, new: &str| format!("{}{new}{}", &code[..at], &code[at + len..]);
    let mut changed = Vec::new();
    for (old, new) in REPLACEMENTS {
        changed.extend(code.match_indices(old).map(|(at, _)| spliced(at, old.len(), new)));
    }
    let is_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '.' | '%');
    if let Some((word, number)) =
        code.rsplit(|c| !is_word(c)).find_map(|word| Some((word, word.parse::<u32>().ok()?)))
    {
        let at = word.as_ptr().addr() - code.as_ptr().addr();
        changed.push(spliced(at, word.len(), &(u64::from(number) + 1).to_string()));
    }
    let statement = code.trim_start();
    let target = statement.split(['(', ' ']).next().unwrap_or_default();
    let is_call = statement[target.len()..].starts_with('(') && statement.ends_with(");");
    if is_call
        || [" += ", " -= ", " *= ", " |= "].iter().any(|operator| statement.contains(operator))
            && !code.ends_with('{')
    {
        changed.push(String::new());
    }
    changed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rule_changes_one_thing() {
        assert_eq!(changes("  x *= f16(a < 2);"), ["  x *= f16(a <= 2);", "  x *= f16(a < 3);", ""]);
        assert_eq!(changes("__syncthreads();"), [""]);
        assert!(changes("Tile<kRows> tile;").is_empty());
    }

    #[test]
    fn ids_survive_edits_elsewhere_and_tell_equal_lines_apart() {
        let ids = |text| of_file("csrc/a.cu", text).into_iter().map(|mutant| mutant.id).collect::<Vec<_>>();
        let plain = ids("sync();\nsync();\n");
        assert_ne!(plain[0], plain[1]);
        assert_eq!(ids("// a + b\n#pragma unroll 2\n  sync();\nsync();  // why\n"), plain);
    }
}
