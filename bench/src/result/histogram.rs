//! Distributions of times in nanoseconds, and the form in which a result keeps them for merging.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::serialization::{Deserializer, Serializer, V2Serializer};
use serde::{Deserialize, Serialize};

use super::{CurvePoint, Latency, RunResult};
use crate::scenario::Timing;

const DIGITS: u8 = 3;
const CURVE_POINTS_PER_HALVING: u32 = 5;
/// A time or a count beyond this is no measurement, and sums of such would overflow.
const LARGEST: u64 = 1 << 58;

/// It grows as needed, and keeps three digits.
#[derive(Clone, Debug)]
pub(crate) struct Histogram(pub(crate) hdrhistogram::Histogram<u64>);

impl Default for Histogram {
    fn default() -> Self {
        Self(hdrhistogram::Histogram::new(DIGITS).expect("three digits are allowed"))
    }
}

impl Histogram {
    #[inline]
    pub(crate) fn record(&mut self, time: u64, count: u64) {
        self.0.record_n(time, count).expect("it grows to any value");
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.0.add(&other.0).expect("it grows to any value");
    }

    pub(crate) fn latency(&self) -> Latency {
        let Self(histogram) = self;
        if histogram.is_empty() {
            return Latency::default();
        }
        let quantile = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
        Latency {
            count: histogram.len(),
            min: histogram.min() as f64 / 1e3,
            mean: histogram.mean().round() / 1e3,
            p50: quantile(0.5),
            p90: quantile(0.9),
            p99: quantile(0.99),
            p999: quantile(0.999),
            max: histogram.max() as f64 / 1e3,
        }
    }

    fn curve(&self) -> Vec<CurvePoint> {
        let points = self.0.iter_quantiles(CURVE_POINTS_PER_HALVING).map(|point| CurvePoint {
            percentile: point.quantile_iterated_to() * 100.0,
            latency_us: point.value_iterated_to() as f64 / 1e3,
        });
        points.collect()
    }

    fn encode(&self) -> String {
        let mut bytes = Vec::new();
        V2Serializer::new().serialize(&self.0, &mut bytes).expect("a Vec takes any bytes");
        STANDARD.encode(bytes)
    }

    /// Takes only what `encode` writes, because the decoder allocates whatever a header asks for.
    fn decode(text: &str) -> Option<Self> {
        const UNCOMPRESSED_V2: u32 = 0x1C84_9313;
        let bytes = STANDARD.decode(text).ok()?;
        let (header, counts) = bytes.split_first_chunk::<40>()?;
        let words: Vec<_> = header.as_chunks().0.iter().map(|&it| u32::from_be_bytes(it)).collect();
        let highest = u64::from(words[6]) << 32;
        let is_ours = words[..6] == [UNCOMPRESSED_V2, counts.len() as u32, 0, DIGITS.into(), 0, 1];
        if !is_ours || highest > LARGEST {
            return None;
        }
        let histogram = Deserializer::new().deserialize(&mut &bytes[..]).ok()?;
        Some(Self(histogram)).filter(|it| it.0.len() <= LARGEST)
    }
}

/// Every distribution of a run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timings {
    pub(crate) latency: Histogram,
    pub(crate) handshake: Histogram,
    pub(crate) session: Histogram,
    pub(crate) lag: Histogram,
    pub(crate) push_to_connection: Histogram,
    /// The latency of each step. It is empty for a script of one step.
    pub(crate) steps: Vec<Histogram>,
}

/// [`Timings`] in HdrHistogram's uncompressed V2 encoding, and then in Base64.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct EncodedTimings {
    latency: String,
    handshake: String,
    session: String,
    lag: String,
    push_to_connection: String,
    steps: Vec<String>,
}

impl Timings {
    /// Each step's histogram takes up to 400 kB on each thread, so later steps get none.
    pub(crate) const MAX_STEPS: usize = 100;

    pub(crate) fn get(&self, timing: Timing) -> Option<&Histogram> {
        match timing {
            Timing::Exchange => Some(&self.latency),
            Timing::Handshake => Some(&self.handshake),
            Timing::Session => Some(&self.session),
            Timing::Push => Some(&self.push_to_connection),
            Timing::Step(index) => self.steps.get(index),
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.latency.merge(&other.latency);
        self.handshake.merge(&other.handshake);
        self.session.merge(&other.session);
        self.lag.merge(&other.lag);
        self.push_to_connection.merge(&other.push_to_connection);
        self.steps.resize_with(self.steps.len().max(other.steps.len()), Histogram::default);
        self.steps.iter_mut().zip(&other.steps).for_each(|(sum, step)| sum.merge(step));
    }

    /// Sets each field of `result` that follows from the histograms.
    pub(crate) fn fill(&self, result: &mut RunResult) {
        result.latency_us = self.latency.latency();
        result.percentile_curve = self.latency.curve();
        result.handshake_us = self.handshake.latency();
        result.session_us = self.session.latency();
        result.generator.lag_us = self.lag.latency();
        if let Some(campaign) = &mut result.campaign {
            campaign.push_to_connection_us = self.push_to_connection.latency();
        }
        for (step, histogram) in result.steps.iter_mut().zip(&self.steps) {
            step.latency_us = histogram.latency();
        }
        result.histograms = Some(EncodedTimings {
            latency: self.latency.encode(),
            handshake: self.handshake.encode(),
            session: self.session.encode(),
            lag: self.lag.encode(),
            push_to_connection: self.push_to_connection.encode(),
            steps: self.steps.iter().map(Histogram::encode).collect(),
        });
    }
}

impl EncodedTimings {
    /// `None` if a histogram is damaged.
    pub(crate) fn decode(&self) -> Option<Timings> {
        let steps = self.steps.iter().take(Timings::MAX_STEPS);
        Some(Timings {
            latency: Histogram::decode(&self.latency)?,
            handshake: Histogram::decode(&self.handshake)?,
            session: Histogram::decode(&self.session)?,
            lag: Histogram::decode(&self.lag)?,
            push_to_connection: Histogram::decode(&self.push_to_connection)?,
            steps: steps.map(|step| Histogram::decode(step)).collect::<Option<_>>()?,
        })
    }
}
