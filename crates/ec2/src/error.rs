//! What went wrong, and what to do about it.

pub(crate) const HOW_TO_SUPPLY_CREDENTIALS: &str = "set AWS_ACCESS_KEY_ID and \
    AWS_SECRET_ACCESS_KEY, or run `aws login`, `aws sso login` or `aws configure` and set \
    AWS_PROFILE; on an EC2 instance with a role, set AWS_EC2_METADATA_DISABLED=false";

/// Our own code, for a call that could not be signed.
pub(crate) const NO_CREDENTIALS: &str = "NoCredentials";

/// It prints as one line for each problem, with its remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// EC2 answered a call with an error.
    #[error(
        "{region}: {action} failed with {code} ({message}); {}",
        remedy(action, code, message)
    )]
    Refused {
        region: String,
        action: &'static str,
        code: String,
        message: String,
    },
    #[error("interrupted")]
    Stopped,
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// EC2's error code, or nothing.
    pub(crate) fn code(&self) -> &str {
        match self {
            Self::Refused { code, .. } => code,
            _ => "",
        }
    }

    /// Every value, or else every problem together.
    pub(crate) fn gather<T>(
        outcomes: impl IntoIterator<Item = Result<T, Self>>,
    ) -> Result<Vec<T>, Self> {
        let (mut values, mut errors) = (Vec::new(), Vec::new());
        for outcome in outcomes {
            match outcome {
                Ok(value) => values.push(value),
                Err(error) if errors.contains(&error) => {}
                Err(error) => errors.push(error),
            }
        }
        if errors.len() > 1 {
            // One region's failure is what stopped the others.
            errors.retain(|error| *error != Self::Stopped);
        }
        match errors.len() {
            0 => Ok(values),
            1 => Err(errors.remove(0)),
            _ => {
                let lines: Vec<_> = errors.iter().map(Self::to_string).collect();
                Err(Self::Other(lines.join("\n")))
            }
        }
    }
}

pub(crate) fn is_not_found(code: &str) -> bool {
    code.ends_with(".NotFound")
}

/// Another zone may do better.
pub(crate) fn is_out_of_capacity(code: &str) -> bool {
    matches!(
        code,
        "InsufficientInstanceCapacity"
            | "InsufficientCapacity"
            | "InsufficientFreeAddressesInSubnet"
            | "UnfulfillableCapacity"
            | "Unsupported"
    )
}

pub(crate) fn is_throttled(code: &str) -> bool {
    matches!(
        code,
        "RequestLimitExceeded"
            | "RequestResourceCountExceeded"
            | "Throttling"
            | "ThrottlingException"
            | "TooManyRequestsException"
    )
}

fn remedy(action: &str, code: &str, message: &str) -> String {
    let fixed = match code {
        _ if message.contains("service control policy") => {
            "a service control policy of the account's organization forbids it, and no IAM policy \
             can allow it: ask the organization's administrator, or use another account, region \
             or instance type"
        }
        _ if message.contains("not eligible for Free Tier") => {
            "the account is on AWS's Free plan: upgrade it to the Paid plan in the Billing \
             console, or set `ec2.instance_type` to one that the plan allows, such as t3.small"
        }
        "UnauthorizedOperation" | "AccessDenied" | "AccessDeniedException" => {
            let service = match action.ends_with("Quota") {
                true => "servicequotas",
                false => "ec2",
            };
            return format!(
                "allow {service}:{action} for these credentials, as the policy in \
                 docs/testbeds/ec2.md does"
            );
        }
        "AuthFailure" | "InvalidClientTokenId" | "SignatureDoesNotMatch" => {
            "check the credentials and this machine's clock, and that the region is enabled for \
             the account"
        }
        "RequestExpired" | "ExpiredToken" | "ExpiredTokenException" | NO_CREDENTIALS => {
            "renew the credentials, as with `aws login` or `aws sso login`, and check this \
             machine's clock"
        }
        "PendingVerification" => "AWS is verifying the account for this region: try again later",
        "AuthFailure.ServiceLinkedRoleCreationNotPermitted" => {
            "have an administrator run `aws iam create-service-linked-role --aws-service-name \
             spot.amazonaws.com`, or turn `ec2.spot` off"
        }
        "OptInRequired" | "Blocked" => {
            "the account may not use this region or image yet: see the AWS console"
        }
        "VcpuLimitExceeded" | "InstanceLimitExceeded" | "MaxSpotInstanceCountExceeded" => {
            "raise this region's vCPU quota under Service Quotas in the AWS console, or set \
             `ec2.colocate` or a smaller `ec2.instance_type`"
        }
        "VpcLimitExceeded" | "InternetGatewayLimitExceeded" => {
            "remove old clusters with `racs cloud destroy`, or name a subnet under `ec2.subnets`"
        }
        "RulesPerSecurityGroupLimitExceeded" => {
            "raise this region's quota of rules for a security group, or set `ec2.colocate`"
        }
        "SpotMaxPriceTooLow" => "try again later, or turn `ec2.spot` off",
        "InvalidInstanceType" => "choose an `ec2.instance_type` that this region offers",
        "InvalidBlockDeviceMapping" => "set `ec2.disk_gib` to at least the size of the image",
        "DependencyViolation" => "remove what else uses it, or wait a few minutes",
        _ if is_out_of_capacity(code) => {
            "no zone can run these instances now: try again later, or change `ec2.instance_type`, \
             `ec2.spot` or the region"
        }
        _ if is_throttled(code) => "the account is making too many calls: try again later",
        _ if code.starts_with("InvalidAMIID") => "check this region's entry in `ec2.images`",
        _ if code.ends_with("LimitExceeded") => {
            "raise that quota under Service Quotas in the AWS console, or remove old clusters \
             with `racs cloud destroy`"
        }
        _ if code.starts_with("InvalidSubnetID") && action == "DescribeSubnets" => {
            "check this region's entry in `ec2.subnets`"
        }
        _ => "try again, and if it persists, look the code up in the EC2 API reference",
    };
    fixed.into()
}
