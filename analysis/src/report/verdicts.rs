//! The first sections of the report on the paper.

use super::html::Html;
use super::sections::drawn;
use crate::claims::{Claims, RULE};

const PAPER: &str = "The paper proposes RACS, a consensus protocol that needs no stable leader, and \
    SADL, which lets all replicas share the work of sending commands. Its attack slows down a \
    random minority of the replicas, again and again. Each claim is a ratio of two protocols' \
    highest rates, and is judged twice: \"authors\" has the settings of the authors' public scripts \
    and code, and \"production\" has ours, with every protocol tuned as it would be deployed.";

pub(super) fn conclusion(html: &mut Html, claims: &Claims) {
    html.markup("<section id=\"conclusion\">\n");
    html.element("h2", "What to conclude").element("p", PAPER);
    if let Some((first, rest)) = claims.conclusions.split_first() {
        html.element("p class=\"lead\"", first);
        html.list(rest.iter().cloned());
    }
    html.table("claims", &claims.overview());
    html.markup("</section>\n");
}

pub(super) fn verdicts(html: &mut Html, claims: &Claims) {
    html.markup("<section id=\"verdicts\">\n");
    html.element("h2", "Verdicts");
    html.table("claims verdicts", &claims.table(true));
    for text in claims.caveats().chain([RULE]) {
        html.element("p class=\"muted\"", text);
    }
    drawn(html, &claims.figures);
    html.markup("</section>\n");
}
