//! Checks of the `figures:` block.

use racs_config::error::Invalid;
use racs_results::figure::{Axis, Filter, Kind, MAX_FIGURES, MAX_PANELS, Panel};
use racs_results::run::Moment;
use racs_results::{Figure, Row};

use crate::look::FigureSettings;

/// What a figure may refer to.
struct Names<'a> {
    columns: Vec<&'a str>,
    protocols: Vec<&'a str>,
}

pub(crate) fn validate<'a>(
    settings: &[FigureSettings],
    swept: impl IntoIterator<Item = &'a str>,
    protocols: Vec<&'a str>,
) -> Result<(), Invalid> {
    let figures = Vec::from_iter(settings.iter().map(FigureSettings::figure));
    let mut columns = Row::columns();
    // A report on several folders has this column too.
    for path in swept.into_iter().chain(["source"]) {
        if !columns.contains(&path) {
            columns.push(path);
        }
    }
    let names = Names { columns, protocols };
    Invalid::unless_at_most("figures", figures.len(), MAX_FIGURES)?;
    for (index, figure) in figures.iter().enumerate() {
        let path = format!("figures.{index}");
        let same = |other: &Figure| other.name.eq_ignore_ascii_case(&figure.name);
        if !figure.has_file_name() || figures[..index].iter().any(same) {
            let message = "each figure needs a `name` of its own, which names its files";
            return Err(Invalid::new(format!("{path}.name"), message)
                .help("use up to 64 letters, digits, `-` and `_`; `title` takes any text"));
        }
        settings[index].check(&path)?;
        check_filter(&path, &figure.filter, &names)?;
        for (index, series) in figure.series.iter().enumerate() {
            check_filter(&format!("{path}.series.{index}"), &series.filter, &names)?;
        }
        Invalid::unless_at_most(&format!("{path}.panels"), figure.panels.len(), MAX_PANELS)?;
        for (index, panel) in figure.panels.iter().enumerate() {
            check_panel(&format!("{path}.panels.{index}"), panel, &names)?;
        }
    }
    Ok(())
}

fn check_name(path: &str, what: &str, name: &str, known: &[&str]) -> Result<(), Invalid> {
    match known.iter().any(|known| known.eq_ignore_ascii_case(name)) {
        true => Ok(()),
        false => Err(Invalid::unknown(what, name, known).path(path)),
    }
}

fn check_filter(owner: &str, filter: &Filter, names: &Names) -> Result<(), Invalid> {
    for (column, values) in filter {
        let path = format!("{owner}.where.{column}");
        check_name(&path, "column", column, &names.columns)?;
        if column.eq_ignore_ascii_case("protocol") {
            for name in values {
                check_name(&path, "protocol", name, &names.protocols)?;
            }
        }
    }
    Ok(())
}

fn check_panel(path: &str, panel: &Panel, names: &Names) -> Result<(), Invalid> {
    check_filter(path, &panel.filter, names)?;
    let numeric = Row::number_columns();
    let (x, y) = panel.kind.default_columns();
    let (across, up) = match panel.kind {
        Kind::Curve | Kind::Bars => (&names.columns[..], numeric),
        Kind::Timeline => (&[x][..], Moment::COLUMNS[1..].to_vec()),
        Kind::Percentiles => (&[x][..], vec![y]),
    };
    check_axis(&format!("{path}.x"), &panel.x, across)?;
    check_axis(&format!("{path}.y"), &panel.y, &up)?;
    for (index, mark) in panel.marks.iter().enumerate() {
        let path = format!("{path}.marks.{index}.protocol");
        if let Some(name) = &mark.protocol {
            check_name(&path, "protocol", name, &names.protocols)?;
        }
    }
    Ok(())
}

fn check_axis(path: &str, axis: &Axis, columns: &[&str]) -> Result<(), Invalid> {
    if let Some(column) = &axis.column {
        check_name(&format!("{path}.column"), "column", column, columns)?;
    }
    let mut ends = axis.min.iter().chain(&axis.max);
    if axis.log == Some(true) && ends.any(|&end| end <= 0.0) {
        Err(Invalid::new(
            path,
            "a logarithmic axis must begin and end above zero",
        ))
    } else if axis.min.zip(axis.max).is_some_and(|(min, max)| min >= max) {
        Err(Invalid::new(path, "`min` must be below `max`"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::{Overrides, Plan};

    fn parse(figures: &str) -> Result<Plan, crate::Error> {
        let text = format!(
            "protocols: racs\nworkload: {{rate: 1k}}\nsweep: {{tuning.pipeline: [1, 2]}}\n\
             figures: [{figures}]"
        );
        Plan::parse("test.yaml", &text, &Overrides::default())
    }

    #[test]
    fn a_figure_may_use_swept_paths_and_reads_back_the_same() {
        let figure = "{name: a, where: {protocol: RACS, tuning.pipeline: [1, 2]}, panels: \
            [{x: {column: tuning.pipeline}, y: {max: 2k}, marks: [{label: m, x: 1.5}]}]}";
        let experiment = parse(figure).unwrap().experiment;
        assert_eq!(experiment.figures[0].panels[0].y.max, Some(2000.0));
        let again = Plan::parse("again.yaml", &experiment.to_yaml(), &Overrides::default());
        assert_eq!(again.unwrap().experiment.figures, experiment.figures);
    }

    #[test]
    fn mistakes_are_refused_with_their_line() {
        for (figures, expected) in [
            ("{name: ../a}", "a `name` of its own"),
            ("{name: a}, {name: A}", "a `name` of its own"),
            ("{name: a, where: {replica: 5}}", "did you mean `replicas`?"),
            ("{name: a, where: {protocol: racz}}", "did you mean `racs`?"),
            (
                "{name: a, panels: [{y: {column: p50}}]}",
                "did you mean `p50_ms`?",
            ),
            (
                "{name: a, panels: [{kind: timeline, y: {column: rate}}]}",
                "unknown column",
            ),
            (
                "{name: a, panels: [{y: {log: true, min: 0}}]}",
                "above zero",
            ),
            ("{name: a, panels: [{x: {min: 2, max: 1}}]}", "below `max`"),
        ] {
            let error = parse(figures).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
            assert_eq!(error.line(), Some(4), "{error}");
        }
    }
}
