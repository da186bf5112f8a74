//! From the cells of a file to its table: a matrix, or one line for each pair of places.

use std::collections::BTreeSet;
use std::time::Duration;

use racs_config::error::Invalid;

use super::cells::{self, Row, SPACES};
use super::table::{Table, excerpt, listed_twice, plain_name, round_trip};

const FORMS: &str = "write a matrix with the places' names above and beside it, or a line \
                     `from,to,rtt` for each pair";
const FROM: [&str; 4] = ["from", "source", "src", "origin"];
const TO: [&str; 5] = ["to", "destination", "dst", "dest", "target"];
const FIGURE: [&str; 4] = ["rtt", "roundtrip", "latency", "ping"];

pub fn read(text: &str) -> Result<Table, Invalid> {
    let (separator, rows) = cells::rows(text);
    let Some((first, rest)) = rows.split_first() else {
        return Err(Invalid::new("", "the file is empty").help(FORMS));
    };
    if rows.iter().all(|row| row.cells.len() == 1) {
        return first.read(0, |cell| Err(not_a_table(cell)));
    }
    let has_comma = |cell: &String| cell.contains(',') && is_figure(cell);
    let mut reader = Reader {
        table: Table::default(),
        separator,
        decimal_commas: rows.iter().flat_map(|row| &row.cells).any(has_comma),
        unit: "ms",
    };
    let body = if rest.is_empty() { &rows[..] } else { rest };
    let names_two = |row: &&Row| !is_blank(row.cell(1)) && !is_figure(row.cell(1));
    if let Some(columns) = named_columns(first)? {
        reader.unit = unit(first.cell(columns[2]));
        reader.pairs(rest, columns, first.cells.len())?;
    } else if 2 * body.iter().filter(names_two).count() <= body.len() || first.cell(0).is_empty() {
        reader.matrix(first, rest)?;
    } else if first.cell(2).starts_with(char::is_alphabetic) && !is_figure(first.cell(2)) {
        reader.unit = unit(first.cell(2));
        reader.pairs(rest, [0, 1, 2], 3)?;
    } else {
        reader.pairs(&rows, [0, 1, 2], 3)?;
    }
    reader.table.check().map(|()| reader.table)
}

fn not_a_table(cell: &str) -> Invalid {
    if cell.contains(':') && cell.matches('/').count() == 3 {
        let message = "these are ping's `min/avg/max/mdev`, and do not say where they were taken";
        let help = "join the files of all places into one, with a line `from,to,avg` for each pair";
        return Invalid::new("", message).help(help);
    }
    let message = "no comma, semicolon, tab or space separates the cells";
    Invalid::new("", message).help(FORMS)
}

/// The columns of the two places and of the figure, if the header has `from` and `to`.
fn named_columns(header: &Row) -> Result<Option<[usize; 3]>, Invalid> {
    let titles = Vec::from_iter(header.cells.iter().map(|title| plain_name(title)));
    let find = |words: &[&str]| titles.iter().position(|title| words.contains(&&title[..]));
    let Some((from, to)) = find(&FROM).zip(find(&TO)) else {
        return Ok(None);
    };
    let mut others = Vec::from_iter((0..titles.len()).filter(|&i| i != from && i != to));
    if others.len() > 1 {
        others.retain(|&i| FIGURE.iter().any(|word| titles[i].contains(word)));
    }
    match others[..] {
        [figure] => Ok(Some([from, to, figure])),
        _ => header.read(0, |_| {
            let help = "keep one column of figures, and name it `rtt`";
            Err(Invalid::new("", "it is not clear which column has the round trips").help(help))
        }),
    }
}

/// The unit that a title such as `rtt_us` or `RTT (s)` names.
fn unit(title: &str) -> &'static str {
    let title = title.to_lowercase();
    let mut words = title.split(|c: char| !c.is_alphabetic());
    match words.rfind(|word| !word.is_empty()) {
        Some("ns" | "nanoseconds") => "ns",
        Some("us" | "µs" | "μs" | "usec" | "microseconds") => "us",
        Some("s" | "sec" | "seconds") => "s",
        _ => "ms",
    }
}

fn is_blank(cell: &str) -> bool {
    cell.chars().all(|c| "-–—".contains(c)) || cell.eq_ignore_ascii_case("n/a")
}

/// Whether it is meant as a figure, be it a valid one or not. An IP address is a name.
fn is_figure(cell: &str) -> bool {
    let cell = cell.replace(',', ".");
    cell.parse::<f64>().is_ok() || round_trip(&cell, "ms").is_ok()
}

struct Reader {
    table: Table,
    separator: char,
    decimal_commas: bool,
    /// Of a bare number.
    unit: &'static str,
}

impl Reader {
    fn pairs(&mut self, rows: &[Row], columns: [usize; 3], width: usize) -> Result<(), Invalid> {
        for row in rows {
            self.refuse_cells_past(row, width)?;
            let from = row.read(columns[0], |name| self.table.place(name))?;
            let to = row.read(columns[1], |name| self.table.place(name))?;
            row.read(columns[2], |cell| self.set(from, to, cell))?;
        }
        Ok(())
    }

    fn matrix(&mut self, header: &Row, rows: &[Row]) -> Result<(), Invalid> {
        let row_names = BTreeSet::from_iter(rows.iter().map(|row| plain_name(row.cell(0))));
        let (corner, width) = (header.cell(0), header.cells.len());
        // R leaves the corner out, and so does a matrix that is laid out with spaces.
        let has_corner = is_blank(corner)
            || !(row_names.contains(&plain_name(corner))
                || rows.iter().all(|row| row.cells.len() == width + 1));
        let titles = usize::from(has_corner)..width;
        if has_corner {
            self.unit = unit(corner);
        }
        let short = rows.iter().find(|row| row.cells.len() < width);
        if let Some(row) = short.filter(|_| has_corner && self.separator == SPACES) {
            return row.read(row.cells.len(), |_| {
                let message = "this row is short, and spaces do not tell which cells are empty";
                Err(Invalid::new("", message).help("write `-` in each empty cell"))
            });
        }

        let column_names = BTreeSet::from_iter(titles.clone().map(|i| plain_name(header.cell(i))));
        let has_column = |row: &Row| column_names.contains(&plain_name(row.cell(0)));
        // A triangle needs no column for its first place, or no row for it.
        let is_square = column_names.is_subset(&row_names);
        if let Some(first) = rows.first().filter(|row| !is_square && !has_column(row)) {
            first.read(0, |name| self.table.place(name))?;
        }
        let add = |column| header.read(column, |name| self.table.add_new_place(name));
        let columns: Vec<_> = titles.map(add).collect::<Result<_, _>>()?;
        let mut seen = BTreeSet::new();
        for row in rows {
            let from = row.read(0, |name| match self.table.place(name)? {
                _ if is_square && !has_column(row) => {
                    let message = format!("`{name}` has a row but no column");
                    Err(Invalid::new("", message).help("remove the row, or add its column"))
                }
                place if seen.insert(place) => Ok(place),
                _ => Err(listed_twice(name)),
            })?;
            self.refuse_cells_past(row, columns.len() + 1)?;
            for (column, &to) in (1..).zip(&columns) {
                row.read(column, |cell| self.set(from, to, cell))?;
            }
        }
        Ok(())
    }

    fn refuse_cells_past(&self, row: &Row, width: usize) -> Result<(), Invalid> {
        if row.cells.len() <= width {
            return Ok(());
        }
        let help = match self.separator {
            ',' => "remove it; with commas between cells, a decimal needs a point, as in `85.5`",
            SPACES => "remove it; with spaces between cells, write `85ms` and `\"new york\"`",
            _ => "remove it, or give its column a name",
        };
        row.read(width, |_| {
            Err(Invalid::new("", "this cell is past the last column").help(help))
        })
    }

    fn set(&mut self, from: usize, to: usize, cell: &str) -> Result<(), Invalid> {
        if is_blank(cell) {
            return Ok(());
        }
        let time = self.time(cell)?;
        self.table.set(from, to, time)
    }

    fn time(&self, cell: &str) -> Result<Duration, Invalid> {
        let could_group_thousands = |mark| {
            cell.split_once(mark).is_some_and(|(whole, rest)| {
                whole != "0" && rest.chars().take_while(char::is_ascii_digit).count() == 3
            })
        };
        // Semicolons are how a spreadsheet says that its commas are decimal points.
        if (self.separator != ';' && could_group_thousands(','))
            || (self.decimal_commas && could_group_thousands('.'))
        {
            let message = format!("`{}` could have decimals or thousands", excerpt(cell));
            let help = "write every decimal with a point, and thousands with no mark";
            return Err(Invalid::new("", message).help(help));
        }
        match is_figure(cell) {
            true => round_trip(&cell.replace(',', "."), self.unit),
            false => round_trip(cell, self.unit),
        }
    }
}
