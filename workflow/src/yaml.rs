//! YAML text to a tree in which each node knows its place, with anchors resolved and every size bounded.

use std::{collections::HashMap, rc::Rc};

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, Span};
use towline_protocol::api::Diagnostic;

use crate::{MAX_WORKFLOW_BYTES, encoding::fault_after};

const MAX_DEPTH: usize = 64;
/// Bounds what aliases expand to. A node counts one, and a scalar also its bytes.
const MAX_WEIGHT: usize = 2 * 1024 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Shared, so that an alias costs no copy.
    pub(crate) value: Rc<Value>,
    line: usize,
    column: usize,
}

#[derive(Debug)]
pub(crate) enum Value {
    Null,
    /// As it was written, so `1.10` stays `1.10`.
    Scalar(String),
    Sequence(Vec<Node>),
    Mapping(Vec<(Node, Node)>),
}

impl Node {
    pub(crate) fn diagnostic(&self, message: String) -> Diagnostic {
        Diagnostic { line: self.line, column: self.column, message }
    }
}

pub(crate) fn parse(text: &str) -> Result<Node, Diagnostic> {
    if text.len() > MAX_WORKFLOW_BYTES {
        return Err(fault_after("", format!("the workflow is larger than {MAX_WORKFLOW_BYTES} bytes")));
    }
    let text = text.trim_start_matches('\u{feff}');
    // The parser would take a NUL for the end of the file and drop the rest without a word.
    if let Some(offset) = text.find('\0') {
        return Err(fault_after(&text[..offset], "a workflow cannot contain a NUL character".to_owned()));
    }

    let mut builder = Builder::default();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| at(*error.marker(), format!("invalid YAML: {}", error.info())))?;
        builder.push(event, span)?;
    }
    builder.root.ok_or_else(|| fault_after("", "the workflow is empty".to_owned()))
}

#[derive(Default)]
struct Builder {
    open: Vec<OpenCollection>,
    /// Each anchor's node, and its weight.
    anchors: HashMap<usize, (Node, usize)>,
    weight: usize,
    root: Option<Node>,
}

struct OpenCollection {
    start: Marker,
    anchor: usize,
    weight_before: usize,
    children: Vec<Node>,
}

impl Builder {
    fn push(&mut self, event: Event<'_>, span: Span) -> Result<(), Diagnostic> {
        let weight_before = self.weight;
        match event {
            Event::DocumentStart(_) if self.root.is_some() => {
                return Err(at(span.start, "a workflow is one YAML document, and a second begins here".to_owned()));
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.weight += text.len();
                let plain = style == ScalarStyle::Plain && tag.is_none();
                let is_null = plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let value = if is_null { Value::Null } else { Value::Scalar(text.into_owned()) };
                self.close(value, span.start, anchor, weight_before);
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                if self.open.len() == MAX_DEPTH {
                    return Err(at(span.start, format!("this is nested more than {MAX_DEPTH} levels deep")));
                }
                self.open.push(OpenCollection { start: span.start, anchor, weight_before, children: Vec::new() });
            }
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some(OpenCollection { start, anchor, weight_before, children }) = self.open.pop() {
                    let value = match event {
                        Event::SequenceEnd => Value::Sequence(children),
                        _ => Value::Mapping(children.as_chunks().0.iter().cloned().map(|[k, v]| (k, v)).collect()),
                    };
                    self.close(value, start, anchor, weight_before);
                }
            }
            Event::Alias(anchor) => {
                let Some((node, weight)) = self.anchors.get(&anchor).cloned() else {
                    return Err(at(span.start, "an alias cannot stand inside its own anchor".to_owned()));
                };
                self.weight += weight;
                self.attach(node);
            }
            _ => {}
        }
        if self.weight > MAX_WEIGHT {
            return Err(at(span.start, format!("aliases expand the workflow to more than {MAX_WEIGHT} bytes")));
        }
        Ok(())
    }

    fn close(&mut self, value: Value, start: Marker, anchor: usize, weight_before: usize) {
        self.weight += 1;
        let node = Node { value: Rc::new(value), line: start.line(), column: start.col() + 1 };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.weight - weight_before));
        }
        self.attach(node);
    }

    fn attach(&mut self, node: Node) {
        match self.open.last_mut() {
            Some(parent) => parent.children.push(node),
            None => self.root = Some(node),
        }
    }
}

fn at(marker: Marker, message: String) -> Diagnostic {
    Diagnostic { line: marker.line(), column: marker.col() + 1, message }
}
