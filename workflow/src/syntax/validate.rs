//! Holds the YAML tree against the syntax. A fault is noted and reading goes on, so all are shown at once.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde_json::{Map, Value as Json};
use towline_protocol::{api::Diagnostic, clip};

use super::{
    advice, graph,
    shape::{Fields, Finding, Names, Shape},
    suggestion,
    workflow::{COMPILED_WORKFLOW, WORKFLOW},
};
use crate::{
    expression::{Fault, Room, Template, has_expression, number_text, parse_condition},
    yaml::{Content, Node},
};

const MAX_DIAGNOSTICS: usize = 100;
const MAX_WARNINGS: usize = 10_000;
const MAX_MESSAGE_BYTES: usize = 500;

/// Sets, because an anchor's fault is found again at each alias.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) errors: BTreeSet<Diagnostic>,
    pub(crate) warnings: BTreeSet<Diagnostic>,
    /// By job, the first thing in it that Towline cannot run. `None` is for all jobs.
    pub(crate) refusals: BTreeMap<Option<String>, Diagnostic>,
    pub(super) notation: Notation,
    /// The job that is being read.
    pub(super) job: Option<String>,
    /// Bounds the text that trying out scripts may make.
    pub(super) trials: Room,
    /// Also those that were found before, or were too many to keep.
    errors_found: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Notation {
    #[default]
    Yaml,
    /// What TypeScript compiles to.
    Compiled,
}

/// Where in the syntax a node stands.
#[derive(Clone, Copy)]
struct Place<'a> {
    /// As in "… must be a list".
    what: &'a str,
    /// Empty where no expression may stand.
    names: Names,
}

/// The workflow as JSON, in which each value has the kind that the syntax asks for, or is an expression.
pub(crate) fn validate(root: &Node, notation: Notation) -> (Json, Findings) {
    let mut findings = Findings { notation, ..Findings::default() };
    let shape = if notation == Notation::Yaml { &WORKFLOW } else { &COMPILED_WORKFLOW };
    let workflow = findings.read_part(root, shape, "a workflow");
    graph::check(&mut findings, root);
    (workflow, findings)
}

impl Findings {
    /// `what` is as in "… must be a list".
    pub(super) fn read_part(&mut self, node: &Node, shape: &Shape, what: &str) -> Json {
        self.read(node, shape, Place { what, names: &[] })
    }

    pub(super) fn is_full(&self) -> bool {
        self.errors.len() >= MAX_DIAGNOSTICS
    }

    pub(super) fn note(&mut self, node: &Node, finding: impl Into<Finding>) {
        self.note_at(node, 0, finding.into());
    }

    fn note_at(&mut self, node: &Node, offset: usize, finding: Finding) {
        let (Finding::Error(message) | Finding::Unsupported(message) | Finding::Warning(message)) = &finding;
        let diagnostic = node.diagnostic(offset, clip(message, MAX_MESSAGE_BYTES));
        let room = if matches!(finding, Finding::Error(_)) { MAX_DIAGNOSTICS } else { MAX_WARNINGS };
        let list = match finding {
            Finding::Error(_) => {
                self.errors_found += 1;
                &mut self.errors
            }
            Finding::Unsupported(_) => {
                self.refusals.entry(self.job.clone()).or_insert_with(|| diagnostic.clone());
                &mut self.warnings
            }
            Finding::Warning(_) => &mut self.warnings,
        };
        if list.len() < room {
            list.insert(diagnostic);
        }
    }

    fn error(&mut self, node: &Node, message: String) -> Json {
        self.note(node, message);
        Json::Null
    }

    fn read(&mut self, node: &Node, shape: &Shape, place: Place<'_>) -> Json {
        match shape {
            Shape::With(names, inner) => self.read(node, inner, Place { names, ..place }),
            Shape::Unsupported(inner) => self.read(node, inner, place),
            Shape::Checked(inner, check) => {
                let errors_before = self.errors_found;
                let value = self.read(node, inner, place);
                if self.errors_found == errors_before
                    && !has_expression(&value.to_string())
                    && let Err(finding) = check(&value)
                {
                    self.note(node, finding);
                }
                value
            }
            Shape::Condition => self.condition(node, place),
            _ => match node.text() {
                Some(text) if text.contains('\0') => {
                    self.error(node, format!("{} cannot contain a NUL character", place.what))
                }
                Some(text) if has_expression(text) => self.template(node, text, shape, place),
                _ => self.plain(node, shape, place),
            },
        }
    }

    fn plain(&mut self, node: &Node, shape: &Shape, place: Place<'_>) -> Json {
        let what = place.what;
        match (shape, &*node.content) {
            (Shape::Either(shapes), _) if let Some(shape) = shapes.iter().find(|shape| shape.fits(node)) => {
                self.read(node, shape, place)
            }
            (Shape::List(item) | Shape::OneOrMany(item), Content::Sequence(items)) => self.list(items, item, place),
            (Shape::OneOrMany(item), _) if item.fits(node) => Json::Array(vec![self.read(node, item, place)]),
            (Shape::Any, Content::Sequence(items)) => self.list(items, shape, place),
            (Shape::Any, Content::Mapping(_)) => self.map(node, shape, false, place),
            (Shape::Map(value), Content::Mapping(_)) => self.map(node, value, false, place),
            (Shape::Variables(value), Content::Mapping(_)) => self.map(node, value, true, place),
            (Shape::Mapping(variants), Content::Mapping(_)) => self.mapping(node, variants, place),
            (Shape::Text | Shape::NonEmpty | Shape::Word(_) | Shape::KnownWord(_), Content::Scalar { .. }) => {
                match (shape, self.text(node)) {
                    (Shape::NonEmpty, text) if text.is_empty() => self.error(node, format!("{what} is empty")),
                    (Shape::Word(words), text) if !words.contains(&text.as_str()) => {
                        let hint = suggestion(&text, words.iter().copied());
                        self.error(node, format!("{what} is one of {}, not `{text}`{hint}", words.join(", ")))
                    }
                    (Shape::KnownWord(words), text) if !words.contains(&text.as_str()) => {
                        let hint = suggestion(&text, words.iter().copied());
                        self.note(node, Finding::Warning(format!("no event is known to have the type `{text}`{hint}")));
                        text.into()
                    }
                    (_, text) => text.into(),
                }
            }
            (_, Content::Scalar { value, .. }) if shape.fits(node) => {
                self.text(node);
                value.clone()
            }
            _ => self.error(node, format!("{what} must be {}, but is {}", shape.describe(), node.describe())),
        }
    }

    /// A scalar as GitHub turns it into text.
    fn text(&mut self, node: &Node) -> String {
        let Content::Scalar { value, written } = &*node.content else { return String::new() };
        match value {
            Json::String(text) => text.clone(),
            Json::Number(number) => {
                let text = number_text(number.as_f64().unwrap_or_default());
                if text.contains('.') && written.ends_with('0') && written.starts_with(&text) {
                    let advice =
                        format!("`{written}` is the number {text}, as on GitHub; put it in quotes to keep it as it is");
                    self.note(node, Finding::Warning(advice));
                }
                text
            }
            Json::Bool(boolean) => boolean.to_string(),
            _ => String::new(),
        }
    }

    fn template(&mut self, node: &Node, text: &str, shape: &Shape, place: Place<'_>) -> Json {
        let Some(template) = self.parsed(node, Template::parse(text)) else { return Json::Null };
        if place.names.is_empty() {
            // `${{ '…' }}` is how to write a `${{` that means nothing.
            return match template.only_expression().and_then(|only| only.as_literal_text()) {
                Some("") if matches!(shape, Shape::NonEmpty) => self.error(node, format!("{} is empty", place.what)),
                Some(literal) if matches!(shape, Shape::Text | Shape::NonEmpty) => literal.into(),
                _ => self.error(node, format!("no expression can stand in {}", place.what)),
            };
        }
        self.check_names(node, text, &template, place);
        if template.only_expression().is_none() && !shape.fits(node) {
            return self.error(node, format!("{} must be {}, but is text", place.what, shape.describe()));
        }
        text.into()
    }

    fn condition(&mut self, node: &Node, place: Place<'_>) -> Json {
        if !Shape::Text.fits(node) {
            return self.plain(node, &Shape::Text, place);
        }
        let text = self.text(node);
        if let Some(template) = self.parsed(node, parse_condition(&text)).flatten() {
            self.check_names(node, &text, &template, place);
            if template.only_expression().is_none() {
                let advice = "this condition is always true, since there is text outside its `${{ }}`";
                self.note(node, Finding::Warning(advice.to_owned()));
            }
        }
        text.into()
    }

    fn parsed<T>(&mut self, node: &Node, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.note_at(node, fault.offset, fault.message.into())).ok()
    }

    fn check_names(&mut self, node: &Node, text: &str, template: &Template<'_>, place: Place<'_>) {
        for (source, expression) in template.expressions() {
            let finding = match expression.check_names(place.names) {
                Err(message) => Some(Finding::Error(message)),
                Ok(()) => advice::unnamed_secret(expression).or_else(|| advice::always_empty(expression)),
            };
            let Some(finding) = finding else { continue };
            self.note_at(node, source.as_ptr().addr().saturating_sub(text.as_ptr().addr()), finding);
        }
    }

    fn list(&mut self, items: &[Node], shape: &Shape, place: Place<'_>) -> Json {
        let what = format!("an item of {}", place.what);
        items.iter().map(|item| self.read(item, shape, Place { what: &what, ..place })).collect()
    }

    fn map(&mut self, node: &Node, shape: &Shape, case_matters: bool, place: Place<'_>) -> Json {
        let is_jobs = place.what == "`jobs`" && self.job.is_none();
        let mut map = Map::new();
        for (key, _, value) in self.entries(node, case_matters, place) {
            if is_jobs {
                self.job = Some(key.clone());
            }
            let value = self.entry(&key, value, shape, place);
            map.insert(key, value);
        }
        self.job.take_if(|_| is_jobs);
        map.into()
    }

    fn entry(&mut self, key: &str, value: &Node, shape: &Shape, place: Place<'_>) -> Json {
        let is_insert = has_expression(key) && Template::parse(key).is_ok_and(|key| key.is_insert());
        self.read(value, if is_insert { &Shape::Any } else { shape }, Place { what: &format!("`{key}`"), ..place })
    }

    fn mapping(&mut self, node: &Node, variants: &'static [Fields], place: Place<'_>) -> Json {
        let entries = self.entries(node, false, place);
        let variants: Vec<_> =
            variants.iter().filter(|fields| !fields.is_compiled || self.notation == Notation::Compiled).collect();
        let mut candidates = variants.clone();
        for (key, ..) in &entries {
            if candidates.iter().any(|fields| fields.get(key).is_some()) {
                candidates.retain(|fields| fields.get(key).is_some());
            }
        }
        let Some(fields) = candidates.first() else { return Json::Null };

        let mut map = Map::new();
        for (key, key_node, value) in &entries {
            let shape = fields
                .get(key)
                .map(|field| &field.shape)
                .or(fields.rest)
                .or(has_expression(key).then_some(&Shape::Any));
            match shape {
                Some(shape) => {
                    if let Shape::Unsupported(_) = shape {
                        self.note(
                            key_node,
                            Finding::Unsupported(format!("Towline cannot run `{key}` in {}", fields.what)),
                        );
                    }
                    map.insert(key.clone(), self.entry(key, value, shape, place));
                }
                None if variants.iter().any(|other| other.get(key).is_some()) => {
                    self.note(key_node, {
                        let main =
                            fields.all().find(|field| field.required).map_or("the keys before it", |field| field.key);
                        format!("`{key}` does not go with `{main}` in {}", fields.what)
                    });
                }
                None => {
                    let hint =
                        suggestion(key, candidates.iter().flat_map(|fields| fields.all()).map(|field| field.key));
                    self.note(key_node, format!("unknown key `{key}` in {}{hint}", fields.what));
                }
            }
        }
        for missing in fields.all().filter(|field| field.required && !map.contains_key(field.key)) {
            // A misspelt key is one fault, not two.
            if entries.iter().all(|(key, ..)| {
                !has_expression(key) && suggestion(key, [missing.key].into_iter()).is_empty()
                    || fields.get(key).is_some()
            }) {
                self.note(node, format!("{} needs `{}`", fields.what, missing.key));
            }
        }
        map.into()
    }

    /// Each key as text, with its node and its value's.
    fn entries<'a>(
        &mut self,
        node: &'a Node,
        case_matters: bool,
        place: Place<'_>,
    ) -> Vec<(String, &'a Node, &'a Node)> {
        let (mut entries, mut seen) = (Vec::new(), HashSet::new());
        let what = format!("a key of {}", place.what);
        for (key_node, value) in node.entries() {
            let insert = key_node
                .text()
                .filter(|key| !place.names.is_empty() && Template::parse(key).is_ok_and(|key| key.is_insert()));
            let key = insert
                .map_or_else(|| self.read(key_node, &Shape::NonEmpty, Place { what: &what, ..place }), Json::from);
            let Json::String(key) = key else { continue };
            if key == "<<" {
                self.note(key_node, "`<<` merges nothing, as on GitHub; an alias stands for a whole value".to_owned());
            } else if seen.insert(if case_matters { key.clone() } else { key.to_lowercase() }) {
                entries.push((key, key_node, value));
            } else {
                self.note(key_node, format!("`{key}` stands twice in {}", place.what));
            }
        }
        entries
    }
}

impl Shape {
    /// Whether `node` is of the right kind, whatever is in it.
    fn fits(&self, node: &Node) -> bool {
        match (self, &*node.content) {
            (Self::With(_, inner) | Self::Checked(inner, _) | Self::Unsupported(inner), _) => inner.fits(node),
            (Self::Either(shapes), _) => shapes.iter().any(|shape| shape.fits(node)),
            (Self::Any, _)
            | (Self::List(_) | Self::OneOrMany(_), Content::Sequence(_))
            | (Self::Map(_) | Self::Variables(_) | Self::Mapping(_), Content::Mapping(_))
            | (
                Self::Text | Self::NonEmpty | Self::Word(_) | Self::KnownWord(_) | Self::Condition,
                Content::Scalar { .. },
            ) => true,
            (Self::OneOrMany(item), _) => item.fits(node),
            (Self::Null, Content::Scalar { value, .. }) => value.is_null(),
            (Self::Boolean, Content::Scalar { value, .. }) => value.is_boolean(),
            (Self::Number, Content::Scalar { value, .. }) => value.is_number(),
            _ => false,
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::With(_, inner) | Self::Checked(inner, _) | Self::Unsupported(inner) => inner.describe(),
            Self::Either(shapes) => shapes.iter().map(Self::describe).collect::<Vec<_>>().join(" or "),
            Self::OneOrMany(item) => format!("{} or a list", item.describe()),
            Self::Any => "anything".to_owned(),
            Self::Null => "empty".to_owned(),
            Self::Boolean => "true or false".to_owned(),
            Self::Number => "a number".to_owned(),
            Self::Text | Self::NonEmpty | Self::Word(_) | Self::KnownWord(_) | Self::Condition => "text".to_owned(),
            Self::List(_) => "a list".to_owned(),
            Self::Map(_) | Self::Variables(_) | Self::Mapping(_) => "a mapping".to_owned(),
        }
    }
}
