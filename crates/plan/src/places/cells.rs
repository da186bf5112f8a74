//! From the text of a table, as a spreadsheet, a script or a person saved it, to its cells.

use racs_config::error::Invalid;

/// A comma comes last, since with the others it may be a decimal point.
const SEPARATORS: [char; 3] = [';', '\t', ','];
/// Stands for any run of white space.
pub const SPACES: char = ' ';

pub struct Row {
    /// Counted from 1.
    pub line: usize,
    /// The empty cells before the table.
    indent: usize,
    /// Trimmed. The last is not empty.
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// Runs `read` on one cell, and says where that is if it fails.
    pub fn read<T>(
        &self,
        column: usize,
        read: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<T, Invalid> {
        let (line, shown) = (self.line, self.indent + column + 1);
        read(self.cell(column)).map_err(|invalid| Invalid {
            message: format!("line {line}, column {shown}: {}", invalid.message),
            ..invalid
        })
    }
}

/// The separator, and the rows without blank lines, comments and a title.
pub fn rows(text: &str) -> (char, Vec<Row>) {
    let has_content = |(_, line): &(usize, &str)| !line.trim().is_empty() && !is_comment(line);
    let mut lines = Vec::from_iter((1..).zip(text.lines()).filter(has_content));
    let declared = lines.first().and_then(|(_, line)| declared_separator(line));
    lines.drain(..usize::from(declared.is_some()));
    let is_usual = |separator: &char| {
        let splits = |(_, line): &&(usize, &str)| split(line, *separator).len() > 1;
        2 * lines.iter().filter(splits).count() > lines.len()
    };
    let separator = (declared.or_else(|| SEPARATORS.into_iter().find(is_usual))).unwrap_or(SPACES);

    let mut rows = Vec::new();
    for (line, text) in lines {
        let mut cells = split(text, separator);
        while cells.pop_if(|last| last.is_empty()).is_some() {}
        if !cells.is_empty() {
            let indent = 0;
            rows.push(Row {
                line,
                indent,
                cells,
            });
        }
    }
    let titles = rows.iter().take_while(|row| row.cells.len() == 1).count();
    if titles < rows.len() {
        rows.drain(..titles);
    }
    let empty_cells = |row: &Row| row.cells.iter().take_while(|cell| cell.is_empty()).count();
    let indent = rows.iter().map(empty_cells).min().unwrap_or(0);
    for row in &mut rows {
        row.cells.drain(..indent);
        row.indent = indent;
    }
    (separator, rows)
}

/// A place may be named `#1`.
fn is_comment(line: &str) -> bool {
    let rest = line.trim_start().strip_prefix('#');
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '#']))
}

/// Excel's `sep=;`.
fn declared_separator(line: &str) -> Option<char> {
    let line = line.trim_start_matches('"').to_ascii_lowercase();
    line.strip_prefix("sep=")?.chars().next()
}

/// Unlike in strict CSV, spaces may stand around a quoted cell.
fn split(line: &str, separator: char) -> Vec<String> {
    let (mut cells, mut cell) = (Vec::new(), String::new());
    let (mut quoted, mut blank) = (false, true);
    let mut characters = line.chars().peekable();
    while let Some(character) = characters.next() {
        let separates = character == separator || separator == SPACES && character.is_whitespace();
        match character {
            '"' if quoted && characters.next_if_eq(&'"').is_some() => cell.push('"'),
            '"' if quoted || blank => (quoted, blank) = (!quoted, false),
            _ if separates && !quoted => {
                if !(separator == SPACES && blank) {
                    cells.push(std::mem::take(&mut cell).trim().to_owned());
                }
                blank = true;
            }
            _ => {
                cell.push(character);
                blank &= character.is_whitespace();
            }
        }
    }
    cells.push(cell.trim().to_owned());
    cells
}
