//! YAML text to a tree in which each node knows its place, with anchors resolved and every size bounded.

use std::{borrow::Cow, collections::HashMap, ops::Range, rc::Rc};

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, Span, Tag};
use serde_json::Value as Json;
use towline_protocol::api::Diagnostic;

use crate::{
    MAX_WORKFLOW_BYTES,
    encoding::fault_after,
    expression::{Template, Value},
};

const MAX_DEPTH: usize = 64;
/// Bounds what aliases expand to. A node counts one, and a scalar also its bytes.
const MAX_WEIGHT: usize = 2 * 1024 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Shared, so that an alias costs no copy.
    pub(crate) content: Rc<Content>,
    line: usize,
    column: usize,
    /// The line and column at which its text begins, where that stands in the file as it is.
    text_start: Option<(usize, usize)>,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// `value` is what YAML 1.2's core schema makes of it.
    Scalar {
        value: Json,
        written: String,
    },
    Sequence(Vec<Node>),
    Mapping(Vec<(Node, Node)>),
}

impl Node {
    /// A tree that has no text. Its faults are all on `line`.
    pub(crate) fn of(json: &Json, line: usize) -> Self {
        let content = match json {
            Json::Array(items) => Content::Sequence(items.iter().map(|item| Self::of(item, line)).collect()),
            Json::Object(entries) => {
                return Self::mapping(entries.iter().map(|(key, value)| (key.as_str(), Self::of(value, line))), line);
            }
            value => {
                let written = towline_protocol::json_text(value);
                Content::Scalar { value: value.clone(), written }
            }
        };
        Self { content: content.into(), line, column: 1, text_start: None }
    }

    /// Likewise. Each key is on the line of its value.
    pub(crate) fn mapping<'a>(entries: impl Iterator<Item = (&'a str, Self)>, line: usize) -> Self {
        let entries = entries.map(|(key, value)| (Self::of(&key.into(), value.line), value));
        Self { content: Content::Mapping(entries.collect()).into(), line, column: 1, text_start: None }
    }

    /// A fault at byte `offset` of its text, or as near to that as is known.
    pub(crate) fn diagnostic(&self, offset: usize, message: String) -> Diagnostic {
        let before = self.text().and_then(|text| text.get(..offset)).filter(|_| offset > 0);
        let Some((before, (line, column))) = before.zip(self.text_start) else {
            return Diagnostic { line: self.line, column: self.column, message };
        };
        let inside = fault_after(before, message);
        Diagnostic { line: line + inside.line - 1, column: column + inside.column - 1, ..inside }
    }

    pub(crate) fn to_json(&self) -> Json {
        match &*self.content {
            Content::Scalar { value, .. } => value.clone(),
            Content::Sequence(items) => items.iter().map(Self::to_json).collect(),
            Content::Mapping(entries) => entries.iter().map(|(key, value)| (key.written(), value.to_json())).collect(),
        }
    }

    /// `None` for anything but a string.
    pub(crate) fn text(&self) -> Option<&str> {
        if let Content::Scalar { value, .. } = &*self.content { value.as_str() } else { None }
    }

    /// Empty for anything but a scalar.
    pub(crate) fn written(&self) -> &str {
        if let Content::Scalar { written, .. } = &*self.content { written } else { "" }
    }

    /// What it says where no expression may stand. There `${{ 'a' }}` is a way to write `a`.
    pub(crate) fn meant(&self) -> Cow<'_, str> {
        let written = self.written();
        let literal = || Some(Template::parse(written).ok()?.only_expression()?.as_literal_text()?.to_owned());
        written.starts_with('$').then(literal).flatten().map_or(written.into(), Cow::from)
    }

    pub(crate) fn is_mapping(&self) -> bool {
        matches!(*self.content, Content::Mapping(_))
    }

    pub(crate) fn entries(&self) -> &[(Self, Self)] {
        if let Content::Mapping(entries) = &*self.content { entries } else { &[] }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        self.entries().iter().find(|(name, _)| name.meant() == key).map(|(_, value)| value)
    }

    /// The items of a key that takes one value or a list of them.
    pub(crate) fn one_or_many(&self) -> &[Self] {
        if let Content::Sequence(items) = &*self.content { items } else { std::slice::from_ref(self) }
    }

    pub(crate) fn describe(&self) -> String {
        match &*self.content {
            Content::Scalar { value: Json::Null, .. } => "empty".to_owned(),
            Content::Scalar { value: Json::String(text), .. } => format!("the text `{text}`"),
            Content::Scalar { written, .. } => format!("`{written}`"),
            Content::Sequence(_) => "a list".to_owned(),
            Content::Mapping(_) => "a mapping".to_owned(),
        }
    }
}

const MAX_REREADS: usize = 500;
const MAX_REREAD_BYTES: usize = 16 << 20;

pub(crate) fn parse(text: &str) -> Result<Node, Diagnostic> {
    if text.len() > MAX_WORKFLOW_BYTES {
        return Err(fault_after("", format!("the workflow is larger than {MAX_WORKFLOW_BYTES} bytes")));
    }
    let text = text.trim_start_matches('\u{feff}');
    // The parser would take a NUL for the end of the file and drop the rest without a word.
    if let Some(offset) = text.find('\0') {
        return Err(fault_after(&text[..offset], "a workflow cannot contain a NUL character".to_owned()));
    }

    // GitHub asks for no indentation inside brackets and quotes, where it means nothing. So a line that lacks some gets it.
    let (mut text, mut first_fault) = (Cow::Borrowed(text), None);
    for _ in 0..(MAX_REREAD_BYTES / text.len().max(1)).min(MAX_REREADS) {
        if text.len() > 2 * MAX_WORKFLOW_BYTES {
            break;
        }
        let fault = match parse_strictly(&text) {
            Ok(root) => return Ok(root),
            Err(fault) if fault.message.starts_with("invalid YAML: invalid indentation") => fault,
            // A bracket or a quote that is never closed is best shown where it first went wrong.
            Err(fault) if fault.message.contains("flow") || fault.message.contains("quoted") => {
                return Err(first_fault.unwrap_or(fault));
            }
            Err(fault) => return Err(fault),
        };
        let start: usize = text.split_inclusive('\n').take(fault.line.saturating_sub(1)).map(str::len).sum();
        match quoted_lines(&text, start, &fault) {
            Some(lines) => {
                let indented = text[lines.clone()].replace('\n', "\n  ");
                text.to_mut().replace_range(lines, &indented);
            }
            None => text.to_mut().insert_str(start, "  "),
        }
        first_fault.get_or_insert(fault);
    }
    Err(first_fault.unwrap_or_else(|| fault_after("", "the workflow cannot be read".to_owned())))
}

/// Where the text in quotes lies that `fault` is about. It is found at its opening quote, in the line from `start` on.
fn quoted_lines(text: &str, start: usize, fault: &Diagnostic) -> Option<Range<usize>> {
    let mut characters = text[start..].char_indices().skip(fault.column.saturating_sub(1)).peekable();
    let (opening, quote) = characters.next().filter(|_| fault.message.contains("quoted"))?;
    while let Some((offset, character)) = characters.next() {
        let is_escape = match quote {
            '"' => character == '\\' && characters.next().is_some(),
            _ => character == quote && characters.next_if(|&(_, next)| next == quote).is_some(),
        };
        if character == quote && !is_escape {
            return Some(start + opening..start + offset);
        }
    }
    None
}

fn parse_strictly(text: &str) -> Result<Node, Diagnostic> {
    let mut builder = Builder { lines: text.lines().collect(), ..Builder::default() };
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| at(*error.marker(), format!("invalid YAML: {}", error.info())))?;
        builder.push(event, span)?;
    }
    builder.root.ok_or_else(|| fault_after("", "the workflow is empty".to_owned()))
}

#[derive(Default)]
struct Builder<'a> {
    lines: Vec<&'a str>,
    open: Vec<OpenCollection>,
    /// Each anchor's node, its weight, and how many levels of collections it has.
    anchors: HashMap<usize, (Node, usize, usize)>,
    weight: usize,
    root: Option<Node>,
}

struct OpenCollection {
    start: Marker,
    anchor: usize,
    weight_before: usize,
    children: Vec<Node>,
    /// Of its deepest child.
    levels: usize,
}

impl Builder<'_> {
    fn push(&mut self, event: Event<'_>, span: Span) -> Result<(), Diagnostic> {
        let weight_before = self.weight;
        match event {
            Event::DocumentStart(_) if self.root.is_some() => {
                return Err(at(span.start, "a workflow is one YAML document, and a second begins here".to_owned()));
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.weight += text.len();
                let value = resolve(&text, style, tag.as_deref()).map_err(|message| at(span.start, message))?;
                let text_start = self.text_start(&text, style, span);
                self.close(
                    Content::Scalar { value, written: text.into_owned() },
                    span.start,
                    text_start,
                    anchor,
                    weight_before,
                    0,
                );
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                self.check_depth(1, span)?;
                self.open.push(OpenCollection {
                    start: span.start,
                    anchor,
                    weight_before,
                    children: Vec::new(),
                    levels: 0,
                });
            }
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some(OpenCollection { start, anchor, weight_before, children, levels }) = self.open.pop() {
                    let value = match event {
                        Event::SequenceEnd => Content::Sequence(children),
                        _ => Content::Mapping(children.as_chunks().0.iter().cloned().map(|[k, v]| (k, v)).collect()),
                    };
                    self.close(value, start, None, anchor, weight_before, levels + 1);
                }
            }
            Event::Alias(anchor) => {
                let Some((node, weight, levels)) = self.anchors.get(&anchor).cloned() else {
                    return Err(at(span.start, "an alias cannot stand inside its own anchor".to_owned()));
                };
                self.check_depth(levels, span)?;
                self.weight += weight;
                self.attach(node, levels);
            }
            _ => {}
        }
        if self.weight > MAX_WEIGHT {
            return Err(at(span.start, format!("aliases expand the workflow to more than {MAX_WEIGHT} bytes")));
        }
        Ok(())
    }

    /// Whether so many more `levels` fit here. All that reads the tree recurses, through aliases too.
    fn check_depth(&self, levels: usize, span: Span) -> Result<(), Diagnostic> {
        if self.open.len() + levels > MAX_DEPTH {
            return Err(at(span.start, format!("this is nested more than {MAX_DEPTH} levels deep")));
        }
        Ok(())
    }

    fn text_start(&self, text: &str, style: ScalarStyle, span: Span) -> Option<(usize, usize)> {
        match style {
            ScalarStyle::Plain if span.start.line() == span.end.line() => {
                Some((span.start.line(), span.start.col() + 1))
            }
            // The span begins at the `|`, and the text on the next line, less its indentation.
            ScalarStyle::Literal => {
                let below = self.lines.get(span.start.line()..)?;
                let (own, in_file) = text.lines().zip(below).find(|(own, _)| !own.trim().is_empty())?;
                Some((span.start.line() + 1, in_file.len().checked_sub(own.len())? + 1))
            }
            _ => None,
        }
    }

    fn close(
        &mut self,
        content: Content,
        start: Marker,
        text_start: Option<(usize, usize)>,
        anchor: usize,
        weight_before: usize,
        levels: usize,
    ) {
        self.weight += 1;
        let node = Node { content: Rc::new(content), line: start.line(), column: start.col() + 1, text_start };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.weight - weight_before, levels));
        }
        self.attach(node, levels);
    }

    fn attach(&mut self, node: Node, levels: usize) {
        match self.open.last_mut() {
            Some(parent) => {
                parent.children.push(node);
                parent.levels = parent.levels.max(levels);
            }
            None => self.root = Some(node),
        }
    }
}

fn at(marker: Marker, message: String) -> Diagnostic {
    Diagnostic { line: marker.line(), column: marker.col() + 1, message }
}

fn resolve(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Result<Json, String> {
    let implicit = || match text {
        "" | "~" | "null" | "Null" | "NULL" => Json::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        // JSON has no infinity and no NaN, so those stay text.
        _ => Some(Value::from(text).to_number())
            .filter(|number| number.is_finite())
            .map_or_else(|| text.into(), |number| Value::Number(number).to_json()),
    };
    let Some(tag) = tag else { return Ok(if style == ScalarStyle::Plain { implicit() } else { text.into() }) };
    let tag = format!("{}{}", tag.handle, tag.suffix);
    match (tag.strip_prefix("tag:yaml.org,2002:"), implicit()) {
        (Some("str"), _) => Ok(text.into()),
        (Some("null"), value @ Json::Null)
        | (Some("bool"), value @ Json::Bool(_))
        | (Some("int" | "float"), value @ Json::Number(_)) => Ok(value),
        (Some("float"), _) if text.to_lowercase().ends_with(".inf") || text.eq_ignore_ascii_case(".nan") => {
            Ok(text.into())
        }
        (Some(kind), _) => Err(format!("`{text}` is no `!!{kind}`")),
        (None, _) => Err(format!("YAML takes `{tag}` for a tag; put a value that begins with `!` in quotes")),
    }
}
