//! A PTX module, split into entries without looking inside their bodies.

use crate::fault::{Result, fault};
use crate::global::Buffer;
use crate::syntax::{Variable, first_word, is_name_character, without_comments};
use std::sync::{Arc, OnceLock};

pub(crate) struct Entry {
    pub name: String,
    pub parameters: String,
    /// What stands between the parameters and the body, such as `.maxntid 128, 1, 1`.
    pub directives: String,
    pub body: String,
    pub first_line: usize,
}

#[derive(Default)]
pub(crate) struct Module {
    pub text: Arc<str>,
    pub fingerprint: OnceLock<String>,
    /// PTX ISA 8.0 is 80.
    pub version: u32,
    /// `sm_80` is 80.
    pub target: u32,
    /// The target is `sm_90a`, which runs on no other GPU.
    pub is_hopper: bool,
    pub entries: Vec<Entry>,
    pub shared: Vec<Variable>,
    /// Variables in global and constant memory.
    pub globals: Vec<(String, Buffer)>,
}

impl Module {
    pub(crate) fn parse(ptx: &str) -> Result<Self> {
        let text = without_comments(ptx);
        let mut module = Self { text: ptx.into(), ..Self::default() };
        let (mut rest, mut line) = (text.as_str(), 1);
        while !rest.trim_start().is_empty() {
            let after = module.parse_item(rest, line)?;
            line += rest[..rest.len() - after.len()].matches('\n').count();
            rest = after;
        }
        if module.version == 0 || module.target == 0 {
            return Err(fault!(Unsupported, "the module lacks a valid .version or .target"));
        }
        Ok(module)
    }

    /// Takes one top-level item from `text`, which starts on `line`, and returns what follows it.
    fn parse_item<'a>(&mut self, text: &'a str, line: usize) -> Result<&'a str> {
        let (directive, rest) = first_word(text.trim_start());
        if let ".version" | ".target" | ".address_size" = directive {
            let (value, rest) = first_word(rest);
            let number = value.replace(|c: char| !c.is_ascii_digit(), "").parse().unwrap_or(0);
            match directive {
                ".version" => self.version = number,
                ".target" if value.ends_with(['a', 'f']) && value != "sm_90a" => {
                    return Err(fault!(Unsupported, "target {value}"));
                }
                ".target" => (self.target, self.is_hopper) = (number, value == "sm_90a"),
                _ if number != 64 => return Err(fault!(Unsupported, "address size {value}")),
                _ => {}
            }
            return Ok(rest);
        }
        let unfinished = || fault!(Unsupported, "the item after line {line} has no end");
        let (head, rest) = text.split_at(text.find([';', '{', '=']).ok_or_else(unfinished)?);
        if !rest.starts_with('{') {
            let (declaration, rest) = text.split_once(';').ok_or_else(unfinished)?;
            if !head.contains(".func") && directive != ".pragma" {
                self.declare(Variable::parse(declaration)?);
            }
            return Ok(rest);
        }
        let mut depth = 0;
        let end = rest.bytes().position(|byte| {
            depth += i32::from(byte == b'{') - i32::from(byte == b'}');
            depth == 0
        });
        let (body, rest) = rest.split_at(end.ok_or_else(unfinished)? + 1);
        if let Some((_, signature)) = head.split_once(".entry") {
            let (parameters, directives) = signature.split_once(')').ok_or_else(unfinished)?;
            let (name, parameters) = parameters.split_once('(').ok_or_else(unfinished)?;
            self.entries.push(Entry {
                name: name.trim_matches(|c| !is_name_character(c)).to_owned(),
                parameters: parameters.to_owned(),
                directives: directives.to_owned(),
                body: body.to_owned(),
                first_line: line + head.matches('\n').count(),
            });
        }
        Ok(rest)
    }

    fn declare(&mut self, variable: Variable) {
        if variable.space == "shared" {
            self.shared.push(variable);
        } else {
            self.globals.push(allocate(variable));
        }
    }
}

/// Gives a variable in global or constant memory its storage.
pub(crate) fn allocate(mut variable: Variable) -> (String, Buffer) {
    variable.initial.resize(variable.size, 0);
    (variable.name, Buffer::new(&variable.initial))
}
