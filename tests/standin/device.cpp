// An accelerator that holds real values. Its memory is the host's and its kernels are the CPU's,
// but it refuses what CUDA refuses, and counts how often the host would have to wait for it.

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/NativeFunctions.h>
#include <ATen/Operators.h>
#include <ATen/autocast_mode.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <set>

// Python reads and writes these through ctypes.
extern "C" {
long host_waits = 0;
bool has_double = true;
}

namespace {

using at::IntArrayRef;
using at::Tensor;
using std::optional;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);

// While one of these lives, copies are the stand-in's own business, and are not counted.
thread_local int emulating = 0;
struct Emulation {
  Emulation() { ++emulating; }
  ~Emulation() { --emulating; }
};

void count_wait() { host_waits += emulating == 0; }

// --- Memory and streams ---

struct Allocator : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* memory = c10::alloc_cpu(bytes);
    return {memory, memory, c10::free_cpu, kDevice};
  }
  void copy_data(void* target, const void* source, size_t bytes) const override {
    default_copy_data(target, source, bytes);
  }
} allocator;

struct Guard : c10::impl::NoOpDeviceGuardImpl<kType> {
  static c10::Stream only_stream() { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override { return only_stream(); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return only_stream(); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
} guard;

void grow(const c10::Storage& storage, size_t bytes) {
  c10::DataPtr larger = allocator.allocate(bytes);
  if (storage.nbytes() > 0) {
    std::memcpy(larger.get(), storage.data(), std::min(bytes, storage.nbytes()));
  }
  storage.set_data_ptr_noswap(std::move(larger));
  storage.set_nbytes(bytes);
}

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    grow(storage, bytes);
  }
} hooks;

const bool registered = [] {
  c10::SetAllocator(kType, &allocator);
  c10::impl::DeviceGuardImplRegistrar(kType, &guard);
  at::RegisterPrivateUse1HooksInterface(&hooks);
  return true;
}();

// --- Making, resizing and copying tensors ---

at::ScalarType allowed(optional<at::ScalarType> wanted) {
  const auto type = c10::dtype_or_default(wanted);
  TORCH_CHECK_TYPE(has_double || type != at::kDouble, "this device has no float64");
  return type;
}

const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

Tensor empty(IntArrayRef size, optional<at::ScalarType> type, optional<at::Layout>,
             optional<at::Device>, optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(size, &allocator, kKeys, allowed(type), format);
}

Tensor empty_strided(IntArrayRef size, IntArrayRef stride, optional<at::ScalarType> type,
                     optional<at::Layout>, optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(size, stride, &allocator, kKeys, allowed(type));
}

const Tensor& set_size(const Tensor& tensor, IntArrayRef size, optional<at::MemoryFormat>) {
  if (tensor.sizes() != size) {
    tensor.unsafeGetTensorImpl()->set_sizes_contiguous(size);
    const size_t bytes = (tensor.storage_offset() + tensor.numel()) * tensor.itemsize();
    if (bytes > tensor.storage().nbytes()) grow(tensor.storage(), bytes);
  }
  return tensor;
}

Tensor& set_storage(Tensor& tensor, at::Storage storage, int64_t offset, IntArrayRef size,
                    IntArrayRef stride) {
  const auto strides = stride.empty() ? c10::contiguous_strides(size) : at::DimVector(stride);
  tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(std::move(storage));
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(size, strides, offset);
  return tensor;
}

// The same memory, as a CPU tensor.
Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  const auto options = tensor.options().device(at::kCPU);
  if (tensor.numel() == 0) return at::empty(tensor.sizes(), options);
  Tensor alias = at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), options);
  alias._set_conj(tensor.is_conj());
  alias._set_neg(tensor.is_neg());
  return alias;
}

Tensor transfer(const Tensor& source, const Tensor& target, bool non_blocking) {
  // A single number travels as an argument of a kernel.
  const bool blocking_upload = source.is_cpu() && source.dim() > 0 && !non_blocking;
  if (target.is_cpu() || blocking_upload) count_wait();
  on_host(target).copy_(on_host(source));
  return target;
}

Tensor resize_and_copy(const Tensor& source, const Tensor& target) {
  return transfer(source, set_size(target, source.sizes(), {}), false);
}

at::Scalar item(const Tensor& tensor) {
  count_wait();
  return on_host(tensor).item();
}

// --- Every other operator ---

// The shape or the type of their result depends on values.
const std::set<std::string> kWaiting = {
    "aten::nonzero", "aten::equal",   "aten::masked_select",      "aten::bincount",
    "aten::_unique2", "aten::unique_dim", "aten::unique_consecutive"};
const std::set<std::string> kProducts = {"aten::mm",  "aten::bmm",   "aten::addmm",
                                         "aten::dot", "aten::addmv", "aten::baddbmm"};

void refuse_what_cuda_refuses(const c10::FunctionSchema& schema, c10::ArrayRef<c10::IValue> given) {
  const auto require_device = [&](const Tensor& tensor) {
    TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || tensor.dim() == 0,
                schema.name(), " found tensors on two devices");
  };
  for (const auto& argument : given) {
    TORCH_CHECK(!argument.isGenerator(), schema.name(), " was given a generator of the CPU");
    if (argument.isTensor()) require_device(argument.toTensor());
    if (argument.isTensorList()) {
      for (const Tensor& tensor : argument.toTensorVector()) require_device(tensor);
    }
  }
  if (kProducts.count(schema.name())) {
    TORCH_CHECK(!c10::isIntegralType(given[0].toTensor().scalar_type(), true),
                schema.name(), " does not take integers");
  }
}

void run_on_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  if (emulating == 0) {
    refuse_what_cuda_refuses(schema, torch::jit::last(*stack, schema.arguments().size()));
    if (kWaiting.count(schema.name())) count_wait();
  }
  Emulation quiet;
  at::native::cpu_fallback(op, stack);
}

// CUDA multiplies by the inverse of a divisor from the host, and so rounds twice.
Tensor& divide(const Tensor& dividend, const Tensor& divisor, Tensor& quotient) {
  const auto on_device = [](const Tensor& tensor) { return !tensor.is_cpu() || tensor.dim() == 0; };
  TORCH_CHECK(on_device(dividend) && on_device(divisor), "aten::div found tensors on two devices");
  Emulation quiet;
  const Tensor result = divisor.is_cpu() && !divisor.is_complex()
                            ? on_host(dividend) * (1 / divisor.item<double>())
                            : on_host(dividend) / on_host(divisor);
  resize_and_copy(result, quotient);
  return quotient;
}

// Torch has no CPU kernel under the two names by which it asks other devices to convolve.
Tensor convolve(const Tensor& input, const Tensor& weight, const optional<Tensor>& bias,
                IntArrayRef stride, IntArrayRef padding, IntArrayRef dilation, bool transposed,
                IntArrayRef output_padding, int64_t groups) {
  TORCH_CHECK(input.device() == weight.device(), "a convolution found tensors on two devices");
  Emulation quiet;
  const auto offset = bias && bias->defined() ? optional<Tensor>(on_host(*bias)) : std::nullopt;
  return at::convolution(on_host(input), on_host(weight), offset, stride, padding, dilation,
                         transposed, output_padding, groups)
      .to(kDevice);
}

std::tuple<Tensor, Tensor, Tensor> convolve_backward(
    const Tensor& gradient, const Tensor& input, const Tensor& weight, IntArrayRef stride,
    IntArrayRef padding, IntArrayRef dilation, bool transposed, IntArrayRef output_padding,
    int64_t groups, std::array<bool, 3> wanted) {
  Emulation quiet;
  const auto [to_input, to_weight, to_bias] = at::convolution_backward(
      on_host(gradient), on_host(input), on_host(weight), IntArrayRef(gradient.size(1)), stride,
      padding, dilation, transposed, output_padding, groups, wanted);
  const auto back = [](const Tensor& found) { return found.defined() ? found.to(kDevice) : found; };
  return {back(to_input), back(to_weight), back(to_bias)};
}

}  // namespace

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", set_size);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  library.impl("_copy_from", transfer);
  library.impl("_copy_from_and_resize", resize_and_copy);
  library.impl("_local_scalar_dense", item);
  library.impl("div.out", divide);
  library.impl("convolution_overrideable", convolve);
  library.impl("convolution_backward_overrideable", convolve_backward);

  // These only rearrange a tensor's description, so torch's own code serves any device.
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
  library.impl("set_.source_Tensor", at::native::set_tensor_);
  library.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, at::Storage)>(at::native::set_));
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

// Autocast treats each operator as it does on CUDA, whose lists differ from the CPU's.
namespace at::autocast {

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}

// Torch's macros call the library `m`.
TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, m) {
#define IN_HALF(...) KERNEL_PRIVATEUSEONE(__VA_ARGS__, lower_precision_fp)
#define IN_SINGLE(...) KERNEL_PRIVATEUSEONE(__VA_ARGS__, fp32)
#define IN_SINGLE_BY_DEFAULT(...) KERNEL_PRIVATEUSEONE(__VA_ARGS__, fp32_set_opt_dtype)
#define IN_WIDEST(...) KERNEL_PRIVATEUSEONE(__VA_ARGS__, promote)
  AT_FORALL_LOWER_PRECISION_FP(IN_HALF)
  AT_FORALL_FP32(IN_SINGLE)
  AT_FORALL_FP32_SET_OPT_DTYPE(IN_SINGLE_BY_DEFAULT)
  AT_FORALL_PROMOTE(IN_WIDEST)
  AT_FORALL_DIFFERENT_REDISPATCH_SIGNATURE(KERNEL_DIFFERENT_REDISPATCH_SIGNATURE_PRIVATEUSEONE)
}

}  // namespace at::autocast

// `transfer` resolves lazy conjugation and negation itself. Torch would call it to do so, for ever.
#define PASS_COPIES_THROUGH(key)                                                 \
  TORCH_LIBRARY_IMPL(aten, key, library) {                                       \
    library.impl("_copy_from", torch::CppFunction::makeFallthrough());            \
    library.impl("_copy_from_and_resize", torch::CppFunction::makeFallthrough()); \
  }
PASS_COPIES_THROUGH(Conjugate)
PASS_COPIES_THROUGH(Negative)
