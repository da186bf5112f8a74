//! `report.html`: one file that needs no network.

mod anomaly;
mod html;
mod part;
mod sections;
mod verdicts;
mod warnings;

use std::path::{Path, PathBuf};

use racs_results::{Error, Folder, write_file};

use crate::claims::{self, Claims};
use crate::figure;
use crate::results::{Results, outcomes};
use html::Html;
use part::Part;

/// Writes the figures and the report of a results folder, and returns the report's path.
pub fn report(folder: &Folder) -> Result<PathBuf, Error> {
    let results = Results::read(folder)?;
    let part = Part {
        results: &results,
        figures: figure::draw(&results),
        listed: results.runs.iter().collect(),
    };
    figure::write(&part.figures, folder.path())?;
    let page = page(&results.manifest.name, None, &[part]);
    save(folder.path(), page)
}

/// Judges the paper's claims from the results of its experiments, and writes `claims.csv`, the
/// figures of its ratios and a report on them all into `out`. Returns the claims and the report's path.
pub fn paper_report(out: &Path, folders: &[Folder]) -> Result<(Claims, PathBuf), Error> {
    let all: Vec<_> = (folders.iter().map(Results::read)).collect::<Result<_, _>>()?;
    let claims = claims::judge(&all);
    let part = |results| Part {
        results,
        figures: figure::draw(results),
        listed: outcomes(&results.runs),
    };
    let parts: Vec<_> = all.iter().map(part).collect();
    write_file(&out.join("claims.csv"), claims.to_csv())?;
    figure::write(&claims.figures, out)?;
    let page = page("The RACS-SADL paper, rerun", Some(&claims), &parts);
    Ok((claims, save(out, page)?))
}

fn save(folder: &Path, page: String) -> Result<PathBuf, Error> {
    let path = folder.join("report.html");
    write_file(&path, page).map(|()| path)
}

const HEAD: &str = concat!(
    "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n",
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n",
    "<link rel=\"icon\" href=\"data:,\">\n<style>\n",
    include_str!("page.css"),
    "</style>\n",
);
const FOOT: &str = concat!(
    "<script>\n",
    include_str!("sort.js"),
    "</script>\n</body>\n</html>\n"
);

type Section = fn(&mut Html, &Part);

/// Each section's anchor, its heading, and what fills it for one experiment.
const SECTIONS: [(&str, &str, Section); 6] = [
    ("figures", "Figures", sections::figures),
    ("runs", "Runs", sections::runs),
    ("timelines", "Timelines", sections::timelines),
    ("regions", "Latency by region", sections::regions),
    ("warnings", "Warnings and notes", warnings::section),
    ("repeat", "How to repeat it", sections::repeat),
];

fn page(title: &str, claims: Option<&Claims>, parts: &[Part]) -> String {
    let mut html = Html::default();
    html.markup(HEAD).element("title", title);
    html.markup("</head>\n<body>\n").element("h1", title);
    sections::origin(&mut html, parts);
    let claims = claims.filter(|claims| !claims.is_empty());
    if let Some(claims) = claims {
        verdicts::conclusion(&mut html, claims);
    }
    html.markup("<nav>");
    let links = SECTIONS.map(|(anchor, heading, _)| (anchor, heading));
    for (anchor, heading) in claims
        .map(|_| ("verdicts", "Verdicts"))
        .into_iter()
        .chain(links)
    {
        html.markup("<a href=\"#").markup(anchor).markup("\">");
        html.markup(heading).markup("</a>\n");
    }
    html.markup("</nav>\n");
    warnings::outcome(&mut html, parts);
    if let Some(claims) = claims {
        verdicts::verdicts(&mut html, claims);
    }
    for (anchor, heading, fill) in SECTIONS {
        html.markup("<section id=\"").markup(anchor).markup("\">\n");
        html.element("h2", heading);
        for part in parts {
            if parts.len() > 1 && anchor != "figures" {
                html.element("h3", &part.results.manifest.name);
            }
            fill(&mut html, part);
        }
        html.markup("</section>\n");
    }
    html.markup(FOOT);
    html.finish()
}
