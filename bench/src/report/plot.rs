//! A report as one SVG image: three charts to a row.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::figures::mebibytes;
use super::table::{PLOTTED_IN_SWEEPS, number};
use super::{Figures, Report, Sweep};

const COLUMNS: usize = 3;
const CHART_SIZE: (u32, u32) = (440, 300);
const FONT: &str = "sans-serif";
/// Okabe and Ito's palette, whose colours differ for colour-blind readers too.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(240, 228, 66),
];

type Points = Vec<(f64, f64)>;

struct Chart<'a> {
    x_title: &'a str,
    y_title: &'a str,
    /// Turns a position on the x axis into its label.
    x_label: fn(&f64) -> String,
    lines: Vec<(Option<&'a str>, Points)>,
}

impl Report {
    /// The sweeps' curves; or else each run's latency by percentile, and its throughput and memory
    /// over time.
    pub fn to_svg(&self) -> Result<String> {
        let charts: Vec<Chart<'_>> = match self.sweeps.is_empty() {
            true => self.run_charts().into(),
            false => self.sweeps.iter().flat_map(sweep_charts).collect(),
        };
        let rows = charts.len().div_ceil(COLUMNS);
        let size = (CHART_SIZE.0 * COLUMNS as u32, CHART_SIZE.1 * rows as u32);
        let mut svg = String::new();
        {
            let image = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            image.fill(&WHITE)?;
            for (chart, area) in charts.iter().zip(image.split_evenly((rows, COLUMNS))) {
                chart.draw(&area)?;
            }
            image.present()?;
        }
        Ok(svg)
    }

    fn run_charts(&self) -> [Chart<'_>; 3] {
        let chart = |x_title, y_title, x_label, points: fn(&Figures) -> Points| Chart {
            x_title,
            y_title,
            x_label,
            lines: Vec::from_iter(self.runs.iter().map(|(name, f)| (Some(&**name), points(f)))),
        };
        let percentile = |nines: &f64| format!("{:.2}", 100.0 - 100.0 * 0.1_f64.powf(*nines));
        [
            chart(
                "percentile",
                "latency ms",
                percentile as fn(&f64) -> String,
                |f| f.latency_curve.clone(),
            ),
            chart("seconds", "ops/s", plain, |f| {
                f.timeline
                    .iter()
                    .map(|s| (s.seconds, s.ops_per_s))
                    .collect()
            }),
            chart("seconds", "memory MiB", plain, |f| {
                let samples = f.timeline.iter();
                Vec::from_iter(
                    samples.filter_map(|s| Some((s.seconds, mebibytes(s.memory_bytes?)))),
                )
            }),
        ]
    }
}

fn plain(value: &f64) -> String {
    number(*value)
}

fn sweep_charts(sweep: &Sweep) -> [Chart<'_>; 3] {
    let position = |value: f64| {
        if sweep.logarithmic {
            value.log2()
        } else {
            value
        }
    };
    PLOTTED_IN_SWEEPS.map(|(y_title, metric)| {
        let points = sweep.points.iter();
        let points = points.filter_map(|p| Some((position(p.value), metric(&p.figures)?)));
        Chart {
            x_title: sweep.varied,
            y_title,
            x_label: match sweep.logarithmic {
                true => |position| number(position.exp2()),
                false => plain,
            },
            lines: vec![(None, points.collect())],
        }
    })
}

impl Chart<'_> {
    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
        let finite = |(x, y): &(f64, f64)| x.is_finite() && y.is_finite();
        let all = self
            .lines
            .iter()
            .flat_map(|(_, points)| points.iter().copied().filter(finite));
        let left = all.clone().map(|(x, _)| x).reduce(f64::min).unwrap_or(0.0);
        let right = all.clone().map(|(x, _)| x).fold(left + 0.1, f64::max);
        let top = all.map(|(_, y)| y).fold(0.1, f64::max);
        let has_legend = self.lines.len() > 1;
        let headroom = 1.1
            + if has_legend {
                0.12 * self.lines.len() as f64
            } else {
                0.0
            };
        let mut chart = ChartBuilder::on(area)
            .margin(18)
            .margin_right(28)
            .x_label_area_size(38)
            .y_label_area_size(70)
            .build_cartesian_2d(left..right, 0.0..top * headroom)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .y_labels(6)
            .x_desc(self.x_title)
            .y_desc(self.y_title)
            .x_label_formatter(&self.x_label)
            .y_label_formatter(&plain)
            .label_style((FONT, 14))
            .draw()?;
        for ((name, points), &colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.filled().stroke_width(2);
            let line = LineSeries::new(points.iter().copied().filter(finite), style);
            let drawn = chart.draw_series(line.point_size(if name.is_some() { 1 } else { 3 }))?;
            if let Some(name) = name {
                let key = move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style);
                drawn.label(*name).legend(key);
            }
        }
        if has_legend {
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::UpperLeft);
            legend
                .label_font((FONT, 13))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
        Ok(())
    }
}
