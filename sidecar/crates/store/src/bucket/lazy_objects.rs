//! A real bucket, through `object_store`.

use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{Error, GetOptions, MultipartUpload, ObjectStore, ObjectStoreExt, PutMode};
use percent_encoding::percent_decode_str;
use rustix::io::Errno;

use super::attempts::{Attempts, RETRY, causes};
use super::objects::{CreateError, Objects, Parts, Unfit};

/// Nothing that is read whole is ever written this long.
const LONGEST_READ: u64 = 64 << 20;

/// Its client is made at the first use.
pub struct LazyObjects {
    url: String,
    attempts: Attempts,
    store: OnceLock<Result<Box<dyn ObjectStore>, String>>,
}

impl LazyObjects {
    pub fn at(url: &str) -> Self {
        Self { url: url.to_owned(), attempts: Attempts::default(), store: OnceLock::new() }
    }

    pub fn store(&self) -> Result<&dyn ObjectStore, String> {
        self.store.get_or_init(|| Self::connect(&self.url, self.attempts.clone())).as_deref().map_err(String::clone)
    }

    /// Credentials and endpoints come from the environment. Nothing is asked of anybody until the first request.
    fn connect(url: &str, attempts: Attempts) -> Result<Box<dyn ObjectStore>, String> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = percent_decode_str(prefix).decode_utf8_lossy();
        if scheme == "file" {
            let folder = format!("/{prefix}");
            std::fs::create_dir_all(&folder).map_err(|error| format!("{folder:?} cannot be created: {error}"))?;
            return Ok(Box::new(LocalFileSystem::new_with_prefix(folder).map_err(cause)?.with_fsync(true)));
        }
        // It fails only when this has been done already.
        #[expect(deprecated, reason = "the peers' TLS uses ring too, which needs only a C compiler to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // As the clouds' own SDKs do, take an endpoint's word that it is plain http.
        let is_http = |prefix: &str| {
            std::env::vars_os().any(|(name, value)| {
                let name = name.to_string_lossy();
                name.starts_with(prefix) && name.contains("ENDPOINT") && value.to_string_lossy().starts_with("http://")
            })
        };
        let store: Box<dyn ObjectStore> = match scheme {
            "s3" => {
                let builder = AmazonS3Builder::from_env()
                    .with_bucket_name(bucket)
                    .with_retry(RETRY)
                    .with_http_connector(attempts);
                Box::new(if is_http("AWS_") { builder.with_allow_http(true) } else { builder }.build().map_err(cause)?)
            }
            "az" => {
                let builder = MicrosoftAzureBuilder::from_env()
                    .with_container_name(bucket)
                    .with_retry(RETRY)
                    .with_http_connector(attempts);
                Box::new(
                    if is_http("AZURE_") { builder.with_allow_http(true) } else { builder }.build().map_err(cause)?,
                )
            }
            _ => Box::new(
                GoogleCloudStorageBuilder::from_env()
                    .with_bucket_name(bucket)
                    .with_retry(RETRY)
                    .with_http_connector(attempts)
                    .build()
                    .map_err(cause)?,
            ),
        };
        Ok(Box::new(PrefixStore::new(store, Path::parse(prefix).map_err(cause)?)))
    }
}

fn cause(error: impl ToString) -> String {
    error.to_string()
}

/// What a failed create says about the store itself.
fn unfit(error: &Error) -> Option<Unfit> {
    let errno = causes(error).find_map(|cause| Errno::from_io_error(cause.downcast_ref()?));
    match error {
        Error::NotImplemented { .. } => Some(Unfit::NoConditionalPut),
        // A folder's create ends with link(2), whose failure has these words and no public type.
        Error::Generic { source, .. } if source.to_string().starts_with("Unable to rename file") => {
            matches!(errno, Some(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS)).then_some(Unfit::NoHardLinks)
        }
        _ => causes(error).find_map(|cause| cause.downcast_ref().copied()),
    }
}

impl Objects for LazyObjects {
    fn get<'a>(&'a self, name: &'a str, range: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>> {
        Box::pin(async move {
            match self
                .store()?
                .get_opts(&name.into(), GetOptions { range: range.map(Into::into), ..Default::default() })
                .await
            {
                Ok(found) if found.range.end - found.range.start > LONGEST_READ => Ok(None),
                Ok(found) => found.bytes().await.map(Some).map_err(cause),
                Err(Error::NotFound { .. }) => Ok(None),
                Err(error) => Err(cause(error)),
            }
        })
    }

    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, CreateError>> {
        Box::pin(async move {
            match self.store()?.put_opts(&name.into(), bytes.into(), PutMode::Create.into()).await {
                Ok(_) => Ok(true),
                Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Ok(false),
                Err(error) => Err(unfit(&error).map_or_else(|| cause(error).into(), CreateError::Unfit)),
            }
        })
    }

    fn create_in_parts<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>> {
        Box::pin(async move {
            let upload = self.store()?.put_multipart(&name.into()).await.map_err(cause)?;
            Ok(Box::new(Upload(Some(upload).into())) as _)
        })
    }

    fn list(&self, folder: &str, after: &str) -> BoxStream<'static, Result<(String, i64), String>> {
        let listed = match self.store() {
            Ok(store) if after.is_empty() => store.list(Some(&folder.into())),
            Ok(store) => store.list_with_offset(Some(&folder.into()), &after.into()),
            Err(cause) => return stream::iter([Err(cause)]).boxed(),
        };
        listed.map_ok(|object| (object.location.into(), object.last_modified.timestamp())).map_err(cause).boxed()
    }

    fn delete(&self, names: Vec<String>) -> BoxFuture<'_, Result<(), String>> {
        let names = stream::iter(names).map(|name| Ok(name.into())).boxed();
        let check = |outcome| match outcome {
            Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(cause(error)),
        };
        Box::pin(async move { self.store()?.delete_stream(names).map(check).try_collect().await })
    }

    fn last_failure(&self) -> Option<String> {
        self.attempts.last_failure()
    }
}

/// `None` once it is complete.
struct Upload(parking_lot::Mutex<Option<Box<dyn MultipartUpload>>>);

impl Parts for Upload {
    fn add(&mut self, bytes: Bytes) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            let Some(upload) = self.0.get_mut() else { return Ok(()) };
            upload.put_part(bytes.into()).await.map_err(cause)
        })
    }

    fn complete(&mut self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            let Some(upload) = self.0.get_mut() else { return Ok(()) };
            upload.complete().await.map_err(cause)?;
            *self.0.get_mut() = None;
            Ok(())
        })
    }
}

/// Parts that are neither completed nor aborted are billed, and no listing shows them.
impl Drop for Upload {
    fn drop(&mut self) {
        if let Some((mut upload, runtime)) = self.0.get_mut().take().zip(tokio::runtime::Handle::try_current().ok()) {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}
