//! Text with `${{ }}` in it, and whole parts of a workflow made of such text.
//!
//! The workflow is parsed first and values are put in afterwards, once. So no value is ever read as YAML or
//! as an expression.

use serde_json::Value as Json;
use towline_protocol::one_line;

use super::{Evaluator, Expression, Scope, Text, Value};

const OPEN: &str = "${{";
const CLOSE: &str = "}}";
/// As a key, it merges its value into the mapping.
const INSERT: &str = "insert";
const MAX_QUOTED_BYTES: usize = 100;

pub(crate) struct Template<'a>(pub(crate) Vec<Piece<'a>>);

pub(crate) enum Piece<'a> {
    Literal(&'a str),
    Expression { source: &'a str, expression: Expression },
}

/// What is wrong, and at which byte of the text the expression begins.
pub(crate) struct Fault {
    pub(crate) offset: usize,
    pub(crate) message: String,
}

pub(crate) fn has_expression(text: &str) -> bool {
    text.contains(OPEN)
}

/// An `if` needs no `${{ }}` around it. `None` for an empty one.
pub(crate) fn parse_condition(text: &str) -> Result<Option<Template<'_>>, Fault> {
    let source = text.trim();
    if source.is_empty() {
        return Ok(None);
    }
    if has_expression(source) {
        return Template::parse(source).map(Some);
    }
    let expression = Expression::parse(source).map_err(|message| Fault { offset: 0, message })?;
    Ok(Some(Template(vec![Piece::Expression { source, expression }])))
}

impl<'a> Template<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Fault> {
        let (mut pieces, mut rest) = (Vec::new(), text);
        while let Some((before, inside)) = rest.split_once(OPEN) {
            let fault = |message| Fault { offset: text.len() - inside.len() - OPEN.len(), message };
            let length = length_of_expression(inside)
                .ok_or_else(|| fault(format!("this `{OPEN}` is never closed by `{CLOSE}`")))?;
            let source = inside[..length].trim();
            pieces.extend((!before.is_empty()).then_some(Piece::Literal(before)));
            pieces.push(Piece::Expression { source, expression: Expression::parse(source).map_err(fault)? });
            rest = &inside[length + CLOSE.len()..];
        }
        pieces.extend((!rest.is_empty()).then_some(Piece::Literal(rest)));
        Ok(Self(pieces))
    }

    pub(crate) fn expressions(&self) -> impl Iterator<Item = (&'a str, &Expression)> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Expression { source, expression } => Some((*source, expression)),
            Piece::Literal(_) => None,
        })
    }

    /// Where there is nothing else, the value is the expression's, of whatever kind.
    pub(crate) fn only_expression(&self) -> Option<&Expression> {
        if let [Piece::Expression { expression, .. }] = &self.0[..] { Some(expression) } else { None }
    }

    pub(crate) fn is_insert(&self) -> bool {
        matches!(self.0[..], [Piece::Expression { source: INSERT, .. }])
    }

    pub(crate) fn has_status_function(&self) -> bool {
        self.expressions().any(|(_, expression)| expression.has_status_function())
    }
}

/// Up to the first `}}` outside a string.
fn length_of_expression(inside: &str) -> Option<usize> {
    let mut in_string = false;
    inside.char_indices().find_map(|(offset, character)| {
        in_string ^= character == '\'';
        (!in_string && inside[offset..].starts_with(CLOSE)).then_some(offset)
    })
}

impl Evaluator<'_> {
    /// An error quotes the expression.
    pub(crate) fn piece(&self, source: &str, expression: &Expression) -> Result<Value, String> {
        self.evaluate(expression).map_err(|error| format!("in `{}`: {error}", one_line(source, MAX_QUOTED_BYTES)))
    }

    fn template(&self, template: &Template<'_>) -> Result<Value, String> {
        if let [Piece::Expression { source, expression }] = &template.0[..] {
            return self.piece(source, expression);
        }
        let mut text = self.builder();
        for piece in &template.0 {
            match piece {
                Piece::Literal(literal) => text.push_str(literal)?,
                Piece::Expression { source, expression } => text.push(&self.piece(source, expression)?.to_text())?,
            }
        }
        Ok(Value::String(text.finish(false)))
    }

    fn tree(&self, tree: &Json) -> Result<Value, String> {
        Ok(match tree {
            Json::String(text) => {
                let value = self.template(&Template::parse(text)?)?;
                // A large context can be named any number of times.
                self.spend(value.to_text().len())?;
                value
            }
            Json::Array(items) => {
                let mut values = Vec::new();
                for item in items {
                    match self.tree(item)? {
                        // As on GitHub, a list that an expression puts into a list becomes part of it.
                        Value::Array(inner) if item.is_string() => values.extend(inner.iter().cloned()),
                        value => values.push(value),
                    }
                }
                Value::Array(values.into())
            }
            Json::Object(entries) => {
                let mut values = Vec::new();
                for (key, value) in entries {
                    let (key, value) = (Template::parse(key)?, self.tree(value)?);
                    if key.is_insert() {
                        values.extend(value.entries().iter().cloned());
                    } else {
                        values.push((self.template(&key)?.to_text(), value));
                    }
                }
                Value::Object(values.into())
            }
            scalar => scalar.into(),
        })
    }
}

impl Scope {
    /// A part of a workflow with its expressions evaluated.
    pub fn render(&self, template: &Json) -> Result<Value, String> {
        Evaluator::new(self).tree(template)
    }

    pub fn render_text(&self, template: &str) -> Result<Text, String> {
        Ok(Evaluator::new(self).template(&Template::parse(template)?)?.to_text())
    }

    /// Whether an `if` holds. Unless it calls a status function, it also needs `by_default`.
    pub fn holds(&self, condition: Option<&str>, by_default: bool) -> Result<bool, String> {
        match parse_condition(condition.unwrap_or_default())? {
            Some(template) if by_default || template.has_status_function() => {
                Ok(Evaluator::new(self).template(&template)?.is_truthy())
            }
            _ => Ok(by_default),
        }
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.message
    }
}
