//! Tables in the docs.

use std::path::Path;

use anyhow::{Context, Result};

/// Markdown that is printed as it grows, and then replaces the text between a page's two `<!-- name -->` lines.
pub struct Table(String);

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let mut table = Self(String::new());
        table.line(&format!("| {} |", headings.join(" | ")));
        table.line(&format!("|---|{}", "--:|".repeat(headings.len() - 1)));
        table
    }

    pub fn line(&mut self, line: &str) {
        println!("{line}");
        self.0.extend([line, "\n"]);
    }

    pub fn publish(&self, page: &str, name: &str) -> Result<()> {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
        let text = std::fs::read_to_string(&path)?;
        let marker = format!("<!-- {name} -->\n");
        let (before, rest) = text.split_once(&marker).with_context(|| format!("{page} has no {marker}"))?;
        let (_, after) = rest.split_once(&marker).with_context(|| format!("{page} has only one {marker}"))?;
        Ok(std::fs::write(path, [before, &marker, &self.0, &marker, after].concat())?)
    }
}
