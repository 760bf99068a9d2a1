//! Reads typed values from the YAML tree. A fault is noted and reading goes on, so all are shown at once.

use std::collections::{BTreeSet, HashSet};

use towline_protocol::{
    api::Diagnostic,
    clip,
    spec::{Env, check_name},
};

use crate::yaml::{Node, Value};

const MAX_DIAGNOSTICS: usize = 100;
const MAX_MESSAGE_BYTES: usize = 500;
const MAX_TIMEOUT_MINUTES: f64 = 35.0 * 24.0 * 60.0;

#[derive(Default)]
pub(crate) struct Reader {
    /// A set, because an anchor's fault is found again at each alias.
    diagnostics: BTreeSet<Diagnostic>,
}

/// One `key: value` of a mapping.
pub(crate) struct MapEntry<'a> {
    pub(crate) key: &'a str,
    pub(crate) key_node: &'a Node,
    pub(crate) value: &'a Node,
}

/// A mapping with a fixed set of keys.
pub(crate) struct Fields<'a> {
    node: &'a Node,
    what: String,
    /// `None` where the node is no mapping, which has been reported.
    entries: Option<Vec<MapEntry<'a>>>,
}

impl<'a> Fields<'a> {
    pub(crate) fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().flatten().find(|entry| entry.key == key).map(|entry| entry.value)
    }
}

impl Reader {
    pub(crate) fn finish(self) -> Result<(), Vec<Diagnostic>> {
        if self.diagnostics.is_empty() { Ok(()) } else { Err(self.diagnostics.into_iter().collect()) }
    }

    /// No further fault will be noted, so none is worth a costly message.
    pub(crate) fn is_full(&self) -> bool {
        self.diagnostics.len() >= MAX_DIAGNOSTICS
    }

    pub(crate) fn error(&mut self, node: &Node, message: impl AsRef<str>) {
        if !self.is_full() {
            self.diagnostics.insert(node.diagnostic(clip(message.as_ref(), MAX_MESSAGE_BYTES)));
        }
    }

    /// Reports `result`'s error at `node`.
    pub(crate) fn check<T>(&mut self, node: &Node, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.error(node, message)).ok()
    }

    pub(crate) fn entries<'a>(&mut self, node: &'a Node, what: &str) -> Option<Vec<MapEntry<'a>>> {
        let Value::Mapping(pairs) = &*node.value else {
            return self.wrong_kind(node, what, "a mapping");
        };
        let mut seen = HashSet::new();
        let entries = pairs.iter().filter_map(|(key_node, value)| {
            let key = self.text(key_node, "a key")?;
            if !seen.insert(key) {
                self.error(key_node, format!("`{key}` stands twice in {what}"));
                return None;
            }
            Some(MapEntry { key, key_node, value })
        });
        Some(entries.collect())
    }

    /// `unsupported` keys mean something on GitHub. They are refused, since ignoring one would change the job.
    pub(crate) fn fields<'a>(
        &mut self,
        node: &'a Node,
        what: &str,
        known: &[&str],
        unsupported: &[&str],
    ) -> Fields<'a> {
        let entries = self.entries(node, what);
        for MapEntry { key, key_node, .. } in entries.iter().flatten() {
            if unsupported.contains(key) {
                self.error(key_node, format!("Towline does not support `{key}` in {what} yet"));
            } else if !known.contains(key) {
                let hint = suggestion(key, known.iter().chain(unsupported).copied());
                self.error(key_node, format!("unknown key `{key}` in {what}{hint}"));
            }
        }
        Fields { node, what: what.to_owned(), entries }
    }

    pub(crate) fn required<'a>(&mut self, fields: &Fields<'a>, key: &str) -> Option<&'a Node> {
        let value = fields.get(key);
        if value.is_none() && fields.entries.is_some() {
            self.error(fields.node, format!("{} needs `{key}`", fields.what));
        }
        value
    }

    pub(crate) fn list<'a>(&mut self, node: &'a Node, what: &str) -> Option<&'a [Node]> {
        match &*node.value {
            Value::Sequence(items) => Some(items),
            _ => self.wrong_kind(node, what, "a list"),
        }
    }

    pub(crate) fn text<'a>(&mut self, node: &'a Node, what: &str) -> Option<&'a str> {
        let Value::Scalar(text) = &*node.value else {
            return self.wrong_kind(node, what, "text");
        };
        if text.contains("${{") {
            self.error(node, "Towline does not support `${{ }}` expressions yet");
            return None;
        }
        if text.contains('\0') {
            self.error(node, format!("{what} cannot contain a NUL character"));
            return None;
        }
        Some(text)
    }

    /// One line of text that is fit to show in a table.
    pub(crate) fn name(&mut self, node: &Node, what: &str) -> Option<String> {
        let name = self.text(node, what)?.split_whitespace().collect::<Vec<_>>().join(" ");
        self.check(node, check_name(&name).map_err(|fault| format!("{what} {fault}")))?;
        Some(name)
    }

    pub(crate) fn env(&mut self, node: &Node) -> Env {
        let mut env = Env::new();
        for MapEntry { key, key_node, value } in self.entries(node, "`env`").unwrap_or_default() {
            if key.is_empty() || key.contains('=') {
                self.error(key_node, format!("`{key}` cannot be the name of a variable"));
            }
            let text = match *value.value {
                Value::Null => None,
                _ => self.text(value, &format!("the variable `{key}`")),
            };
            env.insert(key.to_owned(), text.unwrap_or_default().to_owned());
        }
        env
    }

    /// `timeout-minutes`, in milliseconds.
    pub(crate) fn timeout(&mut self, node: &Node) -> Option<u64> {
        let text = self.text(node, "`timeout-minutes`")?;
        let minutes = text.parse().ok().filter(|&minutes| minutes > 0.0 && minutes <= MAX_TIMEOUT_MINUTES);
        let fault = || format!("`timeout-minutes` is a number above 0 and up to {MAX_TIMEOUT_MINUTES}, not `{text}`");
        let minutes: f64 = self.check(node, minutes.ok_or_else(fault))?;
        Some((minutes * 60_000.0).round().max(1.0) as u64)
    }

    fn wrong_kind<T>(&mut self, node: &Node, what: &str, expected: &str) -> Option<T> {
        let found = match *node.value {
            Value::Null => "empty",
            Value::Scalar(_) => "text",
            Value::Sequence(_) => "a list",
            Value::Mapping(_) => "a mapping",
        };
        self.error(node, format!("{what} must be {expected}, but is {found}"));
        None
    }
}

/// The items of a key that takes one value or a list of them.
pub(crate) fn one_or_many(node: &Node) -> &[Node] {
    match &*node.value {
        Value::Sequence(items) => items,
        _ => std::slice::from_ref(node),
    }
}

/// "; did you mean …?" where one of `candidates` is close to `written`, else nothing.
pub(crate) fn suggestion<'a>(written: &str, candidates: impl Iterator<Item = &'a str>) -> String {
    let written = written.to_lowercase();
    candidates
        .filter(|candidate| candidate.len().abs_diff(written.len()) <= 2)
        .map(|candidate| (strsim::osa_distance(&written, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, candidate)| distance <= (candidate.len() / 3).min(2))
        .min()
        .map(|(_, candidate)| format!("; did you mean `{candidate}`?"))
        .unwrap_or_default()
}
