//! `[backend.NAME.tls]`, and the files that it names.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tpgate_shard::TlsSettings;

use super::error::Problem;
use super::source;
use super::table::Table;
use super::value::Value;

/// Relative paths start at `folder`.
pub(super) fn read(table: &Table<'_>, folder: &Path) -> Result<TlsSettings, Problem> {
    #[allow(deprecated, reason = "it lacks only post-quantum key exchange, which the manual says")]
    let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| {
            table.problem(format!("TLS cannot be set up: {error}"), "remove the section")
        })?
        .with_root_certificates(read_roots(table, folder)?);
    let config = if table.get("certificate").or(table.get("key")).is_some() {
        let chain = read_certificates(table.require("certificate", r#""gateway.pem""#)?, folder)?;
        let value = table.require("key", r#""gateway.key""#)?;
        let remedy = "name a PEM file with the certificate's private key, without a password";
        let key = PrivateKeyDer::from_pem_slice(&read_file(value, folder)?)
            .map_err(|error| unusable(value, &error, remedy))?;
        builder
            .with_client_auth_cert(chain, key)
            .map_err(|error| unusable(value, &error, remedy))?
    } else {
        builder.with_no_client_auth()
    };
    let mut tls = TlsSettings::new(Arc::new(config));
    table.set("server_name", &mut tls.server_name, |value| {
        let name = ServerName::try_from(value.text("ota.example")?.to_owned());
        name.map(Some).map_err(|error| {
            unusable(value, &error, "write a host name or an IP address, without a port")
        })
    })?;
    Ok(tls)
}

fn read_roots(table: &Table<'_>, folder: &Path) -> Result<RootCertStore, Problem> {
    let mut roots = RootCertStore::empty();
    if let Some(value) = table.get("ca") {
        for certificate in read_certificates(value, folder)? {
            roots
                .add(certificate)
                .map_err(|error| unusable(value, &error, "name a PEM file with certificates"))?;
        }
    } else if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0
    {
        let remedy =
            r#"add ca = "FILE" with the certificates to trust, or install ca-certificates"#;
        return Err(table.problem("this host has no root certificates", remedy));
    }
    Ok(roots)
}

fn read_certificates(
    value: Value<'_>,
    folder: &Path,
) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let remedy = "name a PEM file with certificates";
    match CertificateDer::pem_slice_iter(&read_file(value, folder)?).collect::<Result<Vec<_>, _>>()
    {
        Ok(certificates) if certificates.is_empty() => {
            Err(unusable(value, &"it has no certificate", remedy))
        }
        outcome => outcome.map_err(|error| unusable(value, &error, remedy)),
    }
}

fn read_file(value: Value<'_>, folder: &Path) -> Result<Vec<u8>, Problem> {
    let path = folder.join(value.text("ca.pem")?);
    let remedy = format!("check that {} exists, and that this user may read it", path.display());
    let bytes = tpgate_text::file::read(&path, source::MAX_FILE_MIB)
        .map_err(|error| unusable(value, &error, &remedy))?;
    Ok(tpgate_text::file::decode_lossy(&bytes).into_bytes())
}

fn unusable(value: Value<'_>, error: &dyn Display, remedy: &str) -> Problem {
    value.problem(format!("`{}` cannot be used: {error}", value.key()), remedy)
}
