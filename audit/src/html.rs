//! The report as one page that needs nothing else: no script, font or image is fetched.

use crate::{Finding, Report, Verdict};

const STYLE: &str = include_str!("report.css");

const LIMITS: &str = "The auditor used no key and nothing that the gateway says. It cannot check \
    the encryption, or what is missing from the log. Small shifts in timing, which may show how \
    busy a gateway is, are found only by comparing two logs. Cloak does not hide the store's \
    capacity or when the gateway runs. An honest log fails less than once in a thousand audits.";

impl Report {
    /// The report with its plots, as a self-contained HTML page.
    pub fn html(&self) -> String {
        let (class, meaning) = match self.verdict {
            Verdict::Clean => (
                "pass",
                "As far as these checks go, the requests did not show the storage server which \
                 objects were used, how large they were, whether they were read or written, or how \
                 often.",
            ),
            Verdict::Leak => (
                "leak",
                "The storage server saw something that a fixed schedule does not explain. Assume \
                 that it can learn about the use of this store until the cause is found.",
            ),
            Verdict::Unjudged => (
                "doubt",
                "This log shows no leak, and does not clear the gateway either. The table says \
                 what stands in the way.",
            ),
        };
        let (headline, summary) = (self.verdict.headline(), self.summary());
        let rows: String = self.findings.iter().map(row).collect();
        let mut sections = self.evidence("What the server saw");
        if let Some(against) = &self.against {
            sections += &against.other.evidence("The second log");
            sections += "<h2>Both logs, tick by tick</h2><ul>";
            sections.extend(
                against
                    .shifts
                    .iter()
                    .map(|shift| format!("<li>{shift}</li>")),
            );
            sections += "</ul>";
        }
        format!(
            r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Cloak audit: {headline}</title><style>{STYLE}</style></head><body>
<header class="{class}"><p>Cloak audit</p><h1>{headline}</h1><p>{summary} {meaning}</p></header>
<h2>Checks</h2><table><tr><th>Result</th><th>Claim and evidence</th></tr>{rows}</table>
{sections}
<h2>What this report does not show</h2><p>{LIMITS}</p>
</body></html>
"#
        )
    }

    fn evidence(&self, heading: &str) -> String {
        let mut html = format!("<h2>{heading}</h2><dl>");
        for (label, fact) in self.facts() {
            html += &format!("<dt>{label}</dt><dd>{}</dd>", escape(&fact));
        }
        html += "</dl><div class=\"plots\">";
        for plot in self.series.plots() {
            let (title, caption, svg) = (plot.title, plot.caption, plot.svg());
            html += &format!(
                "<figure><h3>{title}</h3>{svg}<figcaption>{caption}</figcaption></figure>"
            );
        }
        html + "</div>"
    }
}

fn row(finding: &Finding) -> String {
    let (outcome, claim) = (finding.outcome.label(), finding.check.claim());
    let detail = escape(&finding.detail);
    format!(
        r#"<tr><td><span class="{outcome}">{outcome}</span></td><td><b>{claim}</b><br>{detail}</td></tr>"#
    )
}

/// For text between tags. Names from the log are the server's words, not ours.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
