//! Keeps a model's words from being orders to a forge, in a commit's message or a pull request.

/// By which a commit's message asks not to be built.
pub const SKIP_MARKS: [&str; 5] = ["[skip ci]", "[ci skip]", "[no ci]", "[skip actions]", "[actions skip]"];
/// Before a reference, these close or reopen an issue.
const KEYWORDS: [&str; 5] = ["clos", "fix", "resolv", "implement", "reopen"];
const ENDINGS: [&str; 7] = ["", "e", "s", "es", "d", "ed", "ing"];
const TRAILERS: [&str; 3] = ["skip-checks", "co-authored-by", "signed-off-by"];

/// Each stands in round brackets instead.
pub fn without_skip_marks(text: &str) -> String {
    let mut pieces = text.split('[');
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_mark = |inside: &str| {
            let words = inside.to_lowercase().replace(['-', '_'], " ");
            SKIP_MARKS.contains(&&*format!("[{}]", words.split_whitespace().collect::<Vec<_>>().join(" ")))
        };
        match piece.split_once(']') {
            Some((inside, after)) if is_mark(inside) => result.extend(["(", inside, ")", after]),
            _ => result.extend(["[", piece]),
        }
    }
    result
}

/// It also closes no issue, mentions nobody and has no trailer: those stand in backticks. A quoted line is the user's.
pub fn inert(text: &str) -> String {
    let (text, mut is_fenced) = (without_skip_marks(text), false);
    let line = |line: &str| {
        is_fenced ^= line.trim_start().starts_with("```");
        match line.split_once(':') {
            Some((key, _)) if TRAILERS.contains(&&*key.replace(' ', "").to_lowercase()) => format!("`{line}`"),
            _ if line.starts_with("> ") => line.to_owned(),
            _ => quote_references(line, is_fenced),
        }
    };
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// So that no line of it passes for the user's. Markdown still shows a quotation.
pub fn not_quoted(text: &str) -> String {
    let line = |line: &str| line.trim_start().strip_prefix("> ").map(|rest| format!(">{}", rest.trim_start()));
    text.split('\n').map(|it| line(it).unwrap_or_else(|| it.to_owned())).collect::<Vec<_>>().join("\n")
}

fn quote_references(line: &str, is_fenced: bool) -> String {
    let (mut follows_keyword, mut is_code) = (false, is_fenced);
    let word = |word: &str| {
        let start = word.find(|it: char| it.is_alphanumeric() || "#!@`".contains(it)).unwrap_or(word.len());
        let bare = word[start..].trim_end_matches(|it: char| !it.is_alphanumeric());
        let lower = bare.trim_start_matches(|it: char| !it.is_alphanumeric()).to_lowercase();
        let is_reference = bare.ends_with(|it: char| it.is_ascii_digit())
            && (bare.contains(['#', '!']) || bare.contains("/issues/") || lower.starts_with("gh-"));
        let is_mention = !is_code && bare.len() > 1 && bare.starts_with('@');
        let is_quoted = !bare.starts_with('`') && (is_mention || (follows_keyword && is_reference));
        let is_keyword = KEYWORDS.iter().any(|it| lower.strip_prefix(it).is_some_and(|end| ENDINGS.contains(&end)));
        follows_keyword =
            is_keyword || (follows_keyword && (is_reference || ["", "issue", "issues", "and"].contains(&&*lower)));
        is_code ^= !is_fenced && word.matches('`').count() % 2 == 1;
        if is_quoted { format!("{}`{bare}`{}", &word[..start], &word[start + bare.len()..]) } else { word.to_owned() }
    };
    words(line).map(word).collect()
}

/// Each with what ends it. A colon ends one too, but for that of an address.
fn words(mut line: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let mut ends = line.match_indices([' ', '\t', ':', ',']);
        let end = ends.find(|&(at, sign)| sign != ":" || line[at + 1..].starts_with(['#', '!', '@', ' ']));
        let word;
        (word, line) = line.split_at(end.map_or(line.len(), |(at, _)| at + 1));
        Some(word).filter(|word| !word.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orders_become_text_once_and_other_text_stays() {
        for (text, expected) in [
            ("a `[Skip CI]` b [ci-skip] [x]", "a `(Skip CI)` b (ci-skip) [x]"),
            ("x\n\nskip-checks: true", "x\n\n`skip-checks: true`"),
            ("Fixes: #12, and o/n#3. See #4", "Fixes: `#12`, and `o/n#3`. See #4"),
            ("closes issue https://a.test/o/n/issues/5", "closes issue `https://a.test/o/n/issues/5`"),
            (
                "ask @acme/all, not a@b or `x @y`\n```\n@cache\n```",
                "ask `@acme/all`, not a@b or `x @y`\n```\n@cache\n```",
            ),
            ("(@a) **@b** Fixes:#4, fixes **#6** fix GH-5", "(`@a`) **`@b`** Fixes:`#4`, fixes **`#6`** fix `GH-5`"),
            (&not_quoted("> Closes #3 cc @c"), ">Closes `#3` cc `@c`"),
            ("> Fix #12 [no ci]", "> Fix #12 (no ci)"),
        ] {
            assert_eq!([inert(text), inert(&inert(text))], [expected; 2]);
        }
    }
}
