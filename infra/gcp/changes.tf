# Changes in the source go through Pub/Sub to a service. Unlike an Eventarc trigger, a
# subscription that this module creates can have a deadline and a dead-letter topic.

data "google_project" "this" {}

data "google_storage_project_service_account" "this" {
  depends_on = [google_project_service.api]
}

locals {
  # This is the longest time that Pub/Sub can wait for an answer.
  request_seconds = 600

  pubsub_member = "serviceAccount:service-${data.google_project.this.number}@gcp-sa-pubsub.iam.gserviceaccount.com"
}

resource "google_storage_notification" "changes" {
  count = var.update_on_change ? 1 : 0

  bucket             = var.source_bucket
  object_name_prefix = var.source_prefix
  topic              = google_pubsub_topic.changes.id
  payload_format     = "JSON_API_V1"

  depends_on = [google_pubsub_topic_iam_member.publish_changes, google_pubsub_subscription.changes]
}

resource "google_pubsub_topic" "changes" {
  name       = "${var.name}-changes"
  depends_on = [google_project_service.api]
}

resource "google_pubsub_subscription" "changes" {
  name                 = "${var.name}-changes"
  topic                = google_pubsub_topic.changes.id
  ack_deadline_seconds = local.request_seconds

  # functions-framework turns the message into a CloudEvent, and reads its source from the URL path.
  push_config {
    push_endpoint = "${google_cloud_run_v2_service.updates.uri}/${google_pubsub_topic.changes.id}"

    oidc_token {
      service_account_email = google_service_account.invoker.email
      audience              = google_cloud_run_v2_service.updates.uri
    }
  }

  retry_policy {
    minimum_backoff = "30s"
    maximum_backoff = "600s"
  }

  # The limit is high, because a delivery to a busy service also counts as an attempt.
  dead_letter_policy {
    dead_letter_topic     = google_pubsub_topic.dead_letters.id
    max_delivery_attempts = 50
  }

  expiration_policy {
    ttl = ""
  }
}

resource "google_pubsub_topic" "dead_letters" {
  name       = "${var.name}-dead-letters"
  depends_on = [google_project_service.api]
}

resource "google_pubsub_subscription" "dead_letters" {
  name  = "${var.name}-dead-letters"
  topic = google_pubsub_topic.dead_letters.id

  expiration_policy {
    ttl = ""
  }
}

resource "google_cloud_run_v2_service" "updates" {
  name                = "${var.name}-updates"
  location            = var.region
  ingress             = "INGRESS_TRAFFIC_INTERNAL_ONLY"
  deletion_protection = false

  template {
    service_account = google_service_account.worker["backup"].email
    timeout         = "${local.request_seconds}s"

    # Updates of one source run one at a time, so concurrent requests would only wait.
    max_instance_request_concurrency = 1

    scaling {
      max_instance_count = 1
    }

    containers {
      image   = var.image
      command = ["functions-framework"]

      resources {
        limits   = { cpu = "1", memory = "${var.memory_mib}Mi" }
        cpu_idle = true
      }

      dynamic "env" {
        for_each = merge(local.backup_environment, { CLOUDRESTIC_MAX_DURATION = "${local.request_seconds}s" })
        content {
          name  = env.key
          value = env.value
        }
      }

      env {
        name = "RESTIC_PASSWORD"
        value_source {
          secret_key_ref {
            secret  = var.password_secret
            version = "latest"
          }
        }
      }
    }
  }

  depends_on = [google_secret_manager_secret_iam_member.password]
}

resource "google_cloud_run_v2_service_iam_member" "push" {
  name     = google_cloud_run_v2_service.updates.name
  location = var.region
  role     = "roles/run.invoker"
  member   = google_service_account.invoker.member
}

resource "google_service_account_iam_member" "sign_pushes" {
  service_account_id = google_service_account.invoker.name
  role               = "roles/iam.serviceAccountOpenIdTokenCreator"
  member             = local.pubsub_member

  depends_on = [google_pubsub_topic.changes]
}

resource "google_pubsub_topic_iam_member" "publish_changes" {
  topic  = google_pubsub_topic.changes.id
  role   = "roles/pubsub.publisher"
  member = data.google_storage_project_service_account.this.member
}

resource "google_pubsub_subscription_iam_member" "take_dead_letters" {
  subscription = google_pubsub_subscription.changes.name
  role         = "roles/pubsub.subscriber"
  member       = local.pubsub_member
}

resource "google_pubsub_topic_iam_member" "publish_dead_letters" {
  topic  = google_pubsub_topic.dead_letters.id
  role   = "roles/pubsub.publisher"
  member = local.pubsub_member
}
