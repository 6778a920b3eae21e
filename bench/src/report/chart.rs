//! A line chart as an SVG that stands alone or goes into a page.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::text::printable;

/// Okabe and Ito's colours, which the colour-blind can tell apart.
pub(crate) const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
pub(super) const INK: RGBColor = RGBColor(75, 85, 99);
pub(super) const GRID: RGBColor = RGBColor(229, 231, 235);
const SHADE: RGBColor = RGBColor(243, 244, 246);
pub(super) const FONT: (&str, u32) = ("sans-serif", 30);

type Point = (f64, f64);
pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(super) type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

#[derive(Clone, Debug)]
pub(crate) struct Line {
    /// The line's name in the legend. If it is empty, the legend leaves the line out.
    pub(crate) label: String,
    pub(crate) colour: RGBColor,
    /// Whether each point is marked.
    pub(crate) dots: bool,
    /// From left to right. A y that is NaN leaves a gap.
    pub(crate) points: Vec<Point>,
}

#[derive(Clone, Debug)]
pub(crate) struct Chart {
    /// Twice the size at which it reads best, because plotters draws on whole pixels.
    pub(crate) size: (u32, u32),
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    pub(crate) lines: Vec<Line>,
    /// The background is grey up to this x.
    pub(crate) shaded_until: Option<f64>,
}

pub(super) fn to_svg(size: (u32, u32), draw: impl FnOnce(Area<'_>) -> Drawn) -> String {
    let mut svg = String::new();
    draw(SVGBackend::with_string(&mut svg, size).into_drawing_area())
        .expect("drawing into a string cannot fail");
    svg
}

impl Chart {
    pub(crate) fn svg(&self) -> String {
        to_svg(self.size, |area| self.draw(area))
    }

    fn draw(&self, area: Area<'_>) -> Drawn {
        area.fill(&WHITE)?;
        let legend_height = self.draw_legend(&area)?;
        let title_room = |axis: &Axis| if axis.title.is_empty() { 0 } else { 40 };
        let mut plot = ChartBuilder::on(&area)
            .margin_top(20 + legend_height)
            .margin_left(title_room(&self.y) / 2)
            .margin_right(64)
            .x_label_area_size(48 + title_room(&self.x))
            .y_label_area_size(116 + title_room(&self.y) / 2)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        let corners = self.shaded_until.map(|x| [(f64::MIN, f64::MAX), (x, f64::MIN)]);
        plot.draw_series(corners.map(|corners| Rectangle::new(corners, SHADE.filled())))?;
        plot.configure_mesh()
            .x_desc(&self.x.title)
            .y_desc(&self.y.title)
            .label_style(FONT.into_font().color(&INK))
            .bold_line_style(GRID.stroke_width(2))
            .axis_style(GRID.stroke_width(2))
            .set_all_tick_mark_size(8)
            .draw()?;
        for line in &self.lines {
            for stretch in line.points.split(|(_, y)| y.is_nan()).filter(|s| !s.is_empty()) {
                let path = PathElement::new(self.thin(stretch), line.colour.stroke_width(4));
                plot.draw_series([path])?;
                if line.dots || stretch.len() == 1 {
                    let dot = |&point| Circle::new(point, 6, line.colour.filled());
                    plot.draw_series(stretch.iter().map(dot))?;
                }
            }
        }
        area.present()
    }

    /// Draws the legend as one row above the plot, and returns its height.
    fn draw_legend(&self, area: &Area<'_>) -> Result<u32, DrawingAreaErrorKind<std::io::Error>> {
        let style = FONT.into_font().color(&INK).pos(Pos::new(HPos::Left, VPos::Center));
        let (mut x, mut height) = (116, 0);
        for line in self.lines.iter().filter(|line| !line.label.is_empty()) {
            let label: String = line.label.chars().map(printable).collect();
            area.draw(&PathElement::new([(x, 24), (x + 32, 24)], line.colour.stroke_width(6)))?;
            area.draw_text(&label, &style, (x + 44, 24))?;
            x += 80 + 13 * label.chars().count() as i32;
            height = 44;
        }
        Ok(height)
    }

    /// Keeps the lowest and the highest point of each pixel column, so a day's run makes a small
    /// file and loses no spike.
    fn thin(&self, points: &[Point]) -> Vec<Point> {
        let column = |&(x, _): &Point| (self.x.position(x) * f64::from(self.size.0)) as u32;
        let mut kept = Vec::new();
        for points in points.chunk_by(|a, b| column(a) == column(b)) {
            let by_height = |&a: &usize, &b: &usize| points[a].1.total_cmp(&points[b].1);
            let low = (0..points.len()).min_by(by_height).unwrap_or(0);
            let high = (0..points.len()).max_by(by_height).unwrap_or(0);
            kept.extend([points[low.min(high)], points[low.max(high)]]);
        }
        kept.dedup();
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::text::compact;

    fn chart(label: &str, points: Vec<Point>) -> Chart {
        Chart {
            size: (1000, 500),
            x: Axis::linear(label, points.iter().map(|point| point.0), compact),
            y: Axis::linear("", points.iter().map(|point| point.1), compact),
            lines: vec![Line { label: label.to_owned(), colour: COLOURS[0], dots: false, points }],
            shaded_until: None,
        }
    }

    #[test]
    fn a_long_line_is_thinned_and_keeps_its_spike() {
        let points = (0..100_000).map(|n| (f64::from(n), if n == 54_321 { 9.0 } else { 1.0 }));
        let chart = chart("", points.collect());
        let kept = chart.thin(&chart.lines[0].points);
        assert!(kept.len() <= 2002 && kept.contains(&(54_321.0, 9.0)));
    }

    #[test]
    fn a_gap_splits_the_line() {
        let svg = chart("", vec![(0., 1.), (1., 2.), (2., f64::NAN), (3., 1.), (4., 2.)]).svg();
        assert_eq!(svg.matches("stroke=\"#0072B2\"").count(), 2, "{svg}");
    }

    #[test]
    fn labels_are_escaped() {
        let svg = chart("<b>&", vec![(1.0, 1.0)]).svg();
        assert_eq!((svg.matches("&lt;b&gt;&amp;").count(), svg.contains("<b>")), (2, false));
    }
}
