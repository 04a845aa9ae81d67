//! PTX text: statements, operands and variable declarations.

use crate::fault::{Result, fault};

/// Blanks out comments and debug directives, keeping every line where it was.
pub(crate) fn without_comments(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    for line in text.lines() {
        let code = line.split_once("//").map_or(line, |(code, _)| code).trim();
        if !matches!(code.split_whitespace().next(), Some(".loc" | ".file")) {
            clean.push_str(code);
        }
        clean.push('\n');
    }
    while let Some((start, len)) =
        clean.find("/*").and_then(|start| Some((start, clean[start..].find("*/")?)))
    {
        let comment = start..start + len + 2;
        let line_breaks = clean[comment.clone()].replace(|c| c != '\n', "");
        clean.replace_range(comment, &line_breaks);
    }
    clean
}

pub(crate) fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '$' | '%')
}

/// Splits off the first whitespace-delimited word.
pub(crate) fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

pub(crate) enum Statement<'a> {
    Label(&'a str),
    /// The names of a `.reg` declaration; of numbered ones, the stem.
    Registers(Vec<&'a str>),
    Directive(&'a str),
    OpenScope,
    CloseScope,
    Instruction {
        line: usize,
        guard: Option<&'a str>,
        text: &'a str,
    },
}

/// The statements of a function body that starts on line `line`.
pub(crate) fn statements(body: &str, mut line: usize) -> Vec<Statement<'_>> {
    let mut found = Vec::new();
    for piece in body.split(';') {
        let mut text = piece;
        loop {
            text = text.trim_start();
            if let Some(rest) = text.strip_prefix(['{', '}']) {
                found.push(if text.starts_with('{') { Statement::OpenScope } else { Statement::CloseScope });
                text = rest;
                continue;
            }
            let (name, rest) = text.split_at(text.find(|c| !is_name_character(c)).unwrap_or(text.len()));
            let Some(rest) = rest.trim_start().strip_prefix(':') else { break };
            found.push(Statement::Label(name));
            text = rest;
        }
        line += piece[..piece.len() - text.len()].matches('\n').count();
        if let Some(typed_names) = text.strip_prefix(".reg") {
            let names = operands(first_word(typed_names.trim_start()).1);
            found
                .push(Statement::Registers(names.iter().filter_map(|name| name.split('<').next()).collect()));
        } else if text.starts_with('.') {
            found.push(Statement::Directive(text.trim_end()));
        } else if let Some((guard, text)) = text.strip_prefix('@').map(first_word) {
            found.push(Statement::Instruction { line, guard: Some(guard), text: text.trim_end() });
        } else if !text.is_empty() {
            found.push(Statement::Instruction { line, guard: None, text: text.trim_end() });
        }
        line += text.matches('\n').count();
    }
    found
}

/// Splits at the commas that are outside braces and brackets.
pub(crate) fn operands(text: &str) -> Vec<&str> {
    let mut depth = 0;
    let top_level_comma = |c| {
        depth += i32::from(matches!(c, '{' | '[')) - i32::from(matches!(c, '}' | ']'));
        c == ',' && depth == 0
    };
    text.split(top_level_comma).map(str::trim).filter(|operand| !operand.is_empty()).collect()
}

/// The bits of an integer or of a hexadecimal float (`0f…`, `0d…`).
pub(crate) fn literal(text: &str) -> Option<u64> {
    if let Some(magnitude) = text.strip_prefix('-') {
        return literal(magnitude.trim_start()).map(u64::wrapping_neg);
    }
    let text = text.trim_end_matches('U');
    match text.as_bytes() {
        [b'0', b'x' | b'X' | b'f' | b'F' | b'd' | b'D', ..] => u64::from_str_radix(&text[2..], 16).ok(),
        [b'0', b'b' | b'B', ..] => u64::from_str_radix(&text[2..], 2).ok(),
        [b'0', ..] => u64::from_str_radix(text, 8).ok(),
        _ => text.parse().ok(),
    }
}

/// A declaration such as `.shared .align 16 .b8 tile[4096]`.
pub(crate) struct Variable {
    pub name: String,
    /// `shared`, `global`, `const`, `local` or `param`.
    pub space: String,
    pub align: usize,
    /// Zero for an array of unstated length.
    pub size: usize,
    pub initial: Vec<u8>,
}

impl Variable {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        Self::try_parse(text).ok_or_else(|| fault!(Unsupported, "declaration `{}`", text.trim()))
    }

    fn try_parse(text: &str) -> Option<Self> {
        let (head, values) = text.split_once('=').unwrap_or((text, ""));
        let (head, lengths) = head.split_once('[').unwrap_or((head, "1]"));
        let (mut space, mut align, mut element, mut pointer) = (None, 1, None, false);
        let mut words = head.split_whitespace();
        let name = words.next_back()?.to_owned();
        while let Some(word) = words.next() {
            match word.strip_prefix('.')? {
                "visible" | "extern" | "weak" => {}
                "ptr" => pointer = true,
                // After `.ptr`, the space and the alignment describe what is pointed at.
                "align" if pointer => _ = words.next(),
                "align" => align = literal(words.next()?)? as usize,
                word @ ("shared" | "global" | "const" | "local" | "param") => _ = space.get_or_insert(word),
                word => element = Some(word.strip_prefix(['b', 'u', 's', 'f'])?.parse::<usize>().ok()? / 8),
            }
        }
        let element = element?;
        let mut initial = Vec::new();
        for value in operands(&values.replace(['{', '}'], "")) {
            initial.extend_from_slice(literal(value)?.to_le_bytes().get(..element)?);
        }
        let count = lengths.split('[').map(|len| literal(len.trim().trim_end_matches(']')).unwrap_or(0));
        let size = (element * count.product::<u64>() as usize).max(initial.len());
        Some(Self { name, space: space?.to_owned(), align: align.max(element), size, initial })
    }
}
