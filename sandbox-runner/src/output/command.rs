//! The two ways to write a command: `::name a=1,b=2::text`, and the older `##[name a=1;b=2]text`.

pub(super) const COLONS: Form = Form {
    opening: "::",
    closing: "::",
    separator: ',',
    property_escapes: &[("%3A", ":"), ("%2C", ",")],
    text_escapes: &[],
};
pub(super) const BRACKETS: Form = Form {
    opening: "##[",
    closing: "]",
    separator: ';',
    property_escapes: BRACKET_ESCAPES,
    text_escapes: BRACKET_ESCAPES,
};
const BRACKET_ESCAPES: Escapes = &[("%3B", ";"), ("%5D", "]")];

/// Those beside `%0D`, `%0A` and `%25`, which apply everywhere.
type Escapes = &'static [(&'static str, &'static str)];

pub(super) struct Form {
    pub(super) opening: &'static str,
    pub(super) closing: &'static str,
    separator: char,
    property_escapes: Escapes,
    text_escapes: Escapes,
}

pub(super) struct Command<'a> {
    pub(super) form: &'static Form,
    /// In lower case.
    pub(super) name: String,
    properties: &'a str,
    text: &'a str,
}

impl<'a> Command<'a> {
    /// `line` has no line end. The name may be any.
    pub(super) fn parse(line: &'a str) -> Option<Self> {
        let (form, rest) = Form::split(line)?;
        let (head, text) = rest.split_once(form.closing)?;
        let (name, properties) = head.split_once(' ').unwrap_or((head, ""));
        Some(Self { form, name: name.to_ascii_lowercase(), properties, text })
    }

    pub(super) fn text(&self) -> String {
        unescape(self.text, self.form.text_escapes)
    }

    /// An empty one counts as missing.
    pub(super) fn property(&self, key: &str) -> Option<String> {
        let mut pairs = self.properties.trim().rsplit(self.form.separator).filter_map(|pair| pair.split_once('='));
        let (_, value) =
            pairs.find(|(written, value)| written.trim().eq_ignore_ascii_case(key) && !value.is_empty())?;
        Some(unescape(value, self.form.property_escapes))
    }
}

impl Form {
    /// The form that `line` opens with, and what follows its opening.
    pub(super) fn split(line: &str) -> Option<(&'static Self, &str)> {
        [&COLONS, &BRACKETS].into_iter().find_map(|form| Some((form, line.strip_prefix(form.opening)?)))
    }
}

fn unescape(text: &str, more: Escapes) -> String {
    let escapes = [("%0D", "\r"), ("%0A", "\n")].iter().chain(more).chain(&[("%25", "%")]);
    escapes.fold(text.to_owned(), |text, (escape, character)| text.replace(escape, character))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_has_its_own_separator_and_escapes() {
        let read = |line| {
            let command = Command::parse(line).unwrap();
            [command.property("a"), command.property("b"), Some(command.text())].map(Option::unwrap_or_default)
        };
        assert_eq!(read("::x A=%3A%3B;b=1,b=%2C::%3A%5D%0A%250A::"), [":%3B;b=1", ",", "%3A%5D\n%0A::"]);
        assert_eq!(read("##[x A=%3A%3B,b=1;b=%5D;a=]%3A%5D%0A%250A]"), ["%3A;,b=1", "]", "%3A]\n%0A]"]);
        assert!(["::x", "##[x", "##[x::", "#[x]"].map(Command::parse).iter().all(Option::is_none));
    }
}
