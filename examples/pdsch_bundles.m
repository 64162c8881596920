% A 5G downlink slot whose precoder changes every two resource blocks. It needs no toolbox.
% With `beamscore serve` running:  octave examples/pdsch_bundles.m

addpath(fullfile(fileparts(mfilename('fullpath')), '..', 'clients'));
randn('state', 1);
gaussian = @(varargin) complex(randn(varargin{:}), randn(varargin{:})) / sqrt(2);
decide = @(x) complex(sign(real(x)), sign(imag(x))) / sqrt(2);  % The nearest QPSK symbol.

carrier = struct('NSizeGrid', 24, 'NStartGrid', 3);  % An odd start, so the first bundle is short.
bundleSize = 2;
K = 12 * carrier.NSizeGrid;
N = 14;
antennas = 4;
layers = 2;
noiseVar = 0.1;

% Two layers share a comb on symbols 2 and 11, and a cover code tells them apart.
dmrsSymbols = 1 + [2 11];
dataSymbols = setdiff(1:N, dmrsSymbols);
refGrid = zeros(K, N, layers);
refGrid(1:2:K, dmrsSymbols, 1) = decide(gaussian(K / 2, 2));
refGrid(1:2:K, dmrsSymbols, 2) = refGrid(1:2:K, dmrsSymbols, 1) .* (-1) .^ (0:K / 2 - 1)';
txGrid = refGrid;
txGrid(:, dataSymbols, :) = decide(gaussian(K, numel(dataSymbols), layers));

% Four echoes between two arrays. The layers see them through each bundle's own precoder.
delays = [0 0.004 0.01 0.02];  % In cycles per subcarrier: up to 0.67 us at 30 kHz.
echoes = exp(-2i * pi * (0:K - 1)' * delays) * gaussian(numel(delays), antennas ^ 2) / 2;
bundle = floor((carrier.NStartGrid + floor((0:K - 1) / 12)) / bundleSize);
trueH = zeros(K, N, antennas, layers);
for k = 1:K
  if k == 1 || bundle(k) ~= bundle(k - 1)
    precoder = orth(gaussian(antennas, layers));
  end
  seen = reshape(echoes(k, :), antennas, antennas) * precoder;
  trueH(k, :, :, :) = repmat(reshape(seen, 1, 1, antennas, layers), 1, N);
end
rxGrid = sum(trueH .* reshape(txGrid, K, N, 1, layers), 4) + sqrt(noiseVar) * gaussian(K, N, antennas);

dmrsInd = find(refGrid);
dmrsSym = refGrid(dmrsInd);
[H, nVar] = beamscore_estimate_grid(carrier, rxGrid, dmrsInd, dmrsSym, 'PRGBundleSize', bundleSize);

wrong = 0;
for k = 1:K
  for n = dataSymbols
    G = reshape(H(k, n, :, :), antennas, layers);
    equalised = (G' * G + nVar * eye(layers)) \ (G' * reshape(rxGrid(k, n, :), [], 1));
    wrong = wrong + nnz(decide(equalised) ~= reshape(txGrid(k, n, :), [], 1));
  end
end
fprintf('NMSE %.1f dB\n', 20 * log10(norm(H(:) - trueH(:)) / norm(trueH(:))));
fprintf('noise variance %.3f, truly %.3f\n', nVar, noiseVar);
fprintf('symbol errors %d of %d\n', wrong, K * numel(dataSymbols) * layers);
