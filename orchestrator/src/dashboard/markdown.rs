//! A step's summary as HTML. It is anybody's text: its own HTML stays text, and it makes a browser fetch nothing.

use maud::{Markup, PreEscaped};
use pulldown_cmark::{Alignment, Event, Options, Parser, Tag, TagEnd, html::push_html};

/// Short rows are filled up, so a few kilobytes could make millions of cells.
const MAX_CELLS: usize = 100_000;

pub(super) fn render(text: &str) -> Markup {
    let mut links_kept = Vec::new();
    let mut options = Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    let columns = text.split(['\n', '\r']).map(|line| line.matches('|').count() + 1);
    options.set(Options::ENABLE_TABLES, columns.clone().count() * columns.max().unwrap_or(0) <= MAX_CELLS);
    let events = Parser::new_ext(text, options).filter_map(|event| match event {
        Event::Html(text) | Event::InlineHtml(text) => Some(Event::Text(text)),
        Event::Start(Tag::HtmlBlock) => Some(Event::Start(Tag::Paragraph)),
        Event::End(TagEnd::HtmlBlock) => Some(Event::End(TagEnd::Paragraph)),
        Event::Start(Tag::Link { link_type, dest_url, title, id } | Tag::Image { link_type, dest_url, title, id }) => {
            let is_kept = dest_url.starts_with("https://") || dest_url.starts_with("http://");
            links_kept.push(is_kept);
            is_kept.then_some(Event::Start(Tag::Link { link_type, dest_url, title, id }))
        }
        Event::End(TagEnd::Link | TagEnd::Image) => links_kept.pop()?.then_some(Event::End(TagEnd::Link)),
        // An alignment would be a `style`, which the page's policy forbids.
        Event::Start(Tag::Table(columns)) => Some(Event::Start(Tag::Table(vec![Alignment::None; columns.len()]))),
        other => Some(other),
    });
    let mut html = String::new();
    push_html(&mut html, events);
    PreEscaped(html)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_markdown_becomes_markup() {
        for (text, html) in [
            ("**a** <b onclick=x>", "<p><strong>a</strong> &lt;b onclick=x&gt;</p>"),
            ("<script>x</script>", "<p>&lt;script&gt;x&lt;/script&gt;</p>"),
            ("[a](javascript:x) [b](/sign-out) <data:text/html,x>", "<p>a b data:text/html,x</p>"),
            ("![a](https://a.test/\"x)", "<p><a href=\"https://a.test/%22x\">a</a></p>"),
        ] {
            assert_eq!(render(text).into_string().trim(), html);
        }
    }

    #[test]
    fn a_table_of_too_many_cells_stays_text() {
        let table = |size| format!("{}\n{}\n{}", "a|".repeat(size), "-|".repeat(size), "x\n".repeat(size));
        assert_eq!([3, 500].map(|size| render(&table(size)).into_string().matches("<td>").count()), [9, 0]);
    }
}
