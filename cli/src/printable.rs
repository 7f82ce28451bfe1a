//! Other people's text, made safe for a terminal.

use std::borrow::Cow;

/// The text as it is, or in quotes with escapes if it could forge a line, drive the terminal or
/// hide a character. Different texts never print alike.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let plain = !text.starts_with('"') && text.trim() == text && !text.chars().any(is_unsafe);
    if plain {
        return text.into();
    }
    let escaped: String = text
        .chars()
        .map(|c| match c {
            '"' | '\\' => format!("\\{c}"),
            _ => escape(c),
        })
        .collect();
    format!("\"{escaped}\"").into()
}

/// A message on a single line.
pub(crate) fn one_line(text: &str) -> String {
    let lines: Vec<_> = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .collect();
    lines.join(" ").chars().map(escape).collect()
}

fn escape(c: char) -> String {
    if is_unsafe(c) {
        c.escape_default().to_string()
    } else {
        c.to_string()
    }
}

/// Control characters, line separators, and marks that are invisible or reorder the text.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        )
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_keys_print_as_they_are() {
        for key in ["a/b c.txt", "größe/日本語", "back\\slash", "it's \"fine\""] {
            assert_eq!(printable(key), key);
        }
    }

    #[test]
    fn odd_keys_are_quoted() {
        assert_eq!(printable("a\nb"), r#""a\nb""#);
        assert_eq!(printable("\x1b[2J"), r#""\u{1b}[2J""#);
        assert_eq!(printable("exe\u{202e}txt"), r#""exe\u{202e}txt""#);
        assert_eq!(printable("end "), r#""end ""#);
        assert_eq!(printable(r#""a\nb""#), r#""\"a\\nb\"""#);
    }

    #[test]
    fn a_message_cannot_drive_the_terminal() {
        assert_eq!(one_line("a\r\n\n  b\x1b[0m"), r"a b\u{1b}[0m");
    }
}
